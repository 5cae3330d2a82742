"""LLVM's first steps, which are the same for every target."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import resources
from string import Template
from typing import Any

import llvmlite.binding as llvm

lock = threading.RLock()  # LLVM's switches are the whole process's


def template(package: str | None, name: str, **values: object) -> str:
    """A hand-written part of a module, from the package's `drivers` folder."""
    text = (resources.files(str(package)) / "drivers" / f"{name}.ll").read_text()
    return Template(text).substitute(values)


@cache
def initialize() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@contextmanager
def prepared(text: str, machine: Any, library: bytes | None = None) -> Iterator[Any]:
    """The module, ready for code generation, with what it calls in a `library` of bitcode.
    No pass here may reassociate or fuse floating-point operations."""
    context = llvm.create_context()
    with llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if library:
            _link(module, llvm.parse_bitcode(library, context))
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        yield module


def _link(module: Any, library: Any) -> None:
    library.triple, library.data_layout = module.triple, module.data_layout
    names = [function.name for function in library.functions if not function.is_declaration]
    module.link_in(library)
    for function in module.functions:
        if function.name in names:
            function.linkage = "internal"  # so that those which nothing calls are dropped
