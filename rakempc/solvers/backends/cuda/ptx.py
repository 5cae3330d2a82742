"""A kernel's text as PTX, which a card's driver compiles for whatever card it has."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite.binding as llvm

from rakempc.solvers.backends.compiler import assembly
from rakempc.solvers.backends.cuda.module import Module, parameters_of, template

LIBDEVICE, PTXAS = "nvvm/libdevice/libdevice.10.bc", "bin/ptxas"
_OLDEST_CARD, _VERSION = "sm_75", "+ptx78"  # the oldest that CUDA 13 knows; any driver for CUDA 12


def toolkit_file(name: str) -> Path | None:
    """Where JAX looks too: in NVIDIA's wheels for CUDA 13 or 12, or else in a whole toolkit."""
    wheels = [Path(path, "nvidia", wheel) for path in sys.path for wheel in ("cu13", "cuda_nvcc")]
    roots = [*wheels, Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))]
    return next((root / name for root in roots if (root / name).is_file()), None)


def as_ptx(module: Module) -> bytes:
    needs, text, library = module.needs, module.text, None
    if module.library:
        text, library = _calling_libdevice(text, module.library), toolkit_file(LIBDEVICE)
    text += template(
        "card",
        threads=needs.threads,
        shared=max(needs.shared, 1),
        parameters=", ".join(parameters_of(needs)),
    )
    assembly.initialize()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(_OLDEST_CARD, _VERSION, opt=2)
    bitcode = library.read_bytes() if library else None
    with assembly.prepared(text, machine, bitcode) as ready, assembly.lock:
        return machine.emit_assembly(ready).encode()


def assembled(ptx: bytes, card: str) -> bytes:
    """Machine code for a card such as sm_90, by NVIDIA's `ptxas`. It shows without a card what the
    driver will make of a kernel."""
    if (ptxas := toolkit_file(PTXAS)) is None:
        raise FileNotFoundError("NVIDIA's ptxas is missing: install the `census` extra")
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_bytes(ptx)
        subprocess.run([ptxas, f"-arch={card}", source, "-o", binary], check=True)
        return binary.read_bytes()


def _calling_libdevice(text: str, names: list[str]) -> str:
    """In place of the C library. Its functions are long and seldom run, so each stands once."""
    for name in names:
        (types,) = re.findall(rf"^declare double @{name}\((.*)\)$", text, re.M)
        given = ", ".join(f"double %a{k}" for k in range(types.count("double")))
        text = text.replace(f"declare double @{name}(", f"declare double @__nv_{name}(")
        text = text.replace(f"call double @{name}(", f"call double @library_{name}(")
        text += f"\ndefine internal double @library_{name}({given}) noinline {{\n"
        text += f"%result = call double @__nv_{name}({given})\nret double %result\n}}\n"
    return text
