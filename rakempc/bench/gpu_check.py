"""`rakempc gpu-check`: is a GPU right, how fast is it, and which batch suits it?"""

import itertools
import json
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

import rakempc
from rakempc.bench.cases import Case, Rows, run_cases
from rakempc.bench.gpu_parts import PARTS, cases_of
from rakempc.bench.suite import print_rows
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.console import plain_console
from rakempc.experiments.data.provenance import hardware, package_versions
from rakempc.experiments.data.suffixes import format_of
from rakempc.platform.cards import UnusableGpu, first_gpu
from rakempc.platform.errors import Refusal
from rakempc.platform.folder import folder_and_name
from rakempc.solvers.backends.compiler.cache import source_digest

_NEARLY_BEST = 0.9  # a smaller batch answers sooner, and loses less when an actor dies
_PART_SECONDS = 480.0
_MOST_JOBS = 8  # XLA's compiler takes some gigabytes in each
_OUT_OF_TIME = "out of time"
_ON_A_CARD = ("cuda", "xla", "native")
_WITHOUT_ONE = {"answers": ("cuda-emulated", "xla")}  # their times on a CPU would say nothing


def check_gpu(
    output: str,
    quick: bool,
    parts: Sequence[str] = (),
    backends: Sequence[str] = (),
    budget: float | None = None,
    jobs: int | None = None,
) -> bool:
    """Whether no answer differs or fails. It takes at most `budget` seconds, and leaves in the file
    what it has found, so that another call does only the rest."""
    deadline = time.monotonic() + (budget or math.inf)
    format_of(output, ("json",), "the check")
    for part in parts:
        require_name("--parts", part, list(PARTS))
    for backend in backends:
        require_name("--backends", backend, (*_ON_A_CARD, "cuda-emulated"))
    jobs = jobs or min(os.cpu_count() or 1, _MOST_JOBS)
    record = _Record(output, _machine(quick))
    has_card = record.found["platform"] != "cpu"
    if "cuda" in backends and not has_card:
        raise Refusal("--backends: cuda needs a card; cuda-emulated runs its kernel without one")

    def cases(part: str, chosen: Sequence[str] = ()) -> list[Case]:
        usual = _ON_A_CARD if has_card else _WITHOUT_ONE.get(part, ("native",))
        return record.still_to_do(cases_of(part, chosen or usual, quick))

    chosen = [part for part in PARTS if part in (parts or PARTS)]
    for part in chosen:
        ends = min(deadline, time.monotonic() + _PART_SECONDS)
        with plain_console(stderr=True).status(part) as status:
            for case, result in run_cases(cases(part, backends), jobs, ends, part != "answers"):
                status.update(case.name)
                record.add(part, case, result)
        if rows := record.found[part]:
            print_rows(rows, f"{part} on {record.found['device']}")
    left = sum(len(cases(part, backends)) for part in chosen)
    return record.conclude(left, has_all_answers=not cases("answers"))


def suggested_batch(rows: list[dict[str, Any]]) -> int | None:
    best = max((row["replans_per_s"] for row in rows), default=0)
    good = [row["batch"] for row in rows if row["replans_per_s"] >= _NEARLY_BEST * best]
    return min(good, default=None)


def _machine(quick: bool) -> dict[str, Any]:
    """All that results must share to stand in one file."""
    probe = Case("device", _device, {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"})
    ((_, found),) = run_cases([probe], 1, time.monotonic() + _PART_SECONDS, False)
    if not isinstance(found, list):
        raise Refusal(f"JAX does not start: {found or _OUT_OF_TIME}")
    if why := found[0].pop("why", None):
        plain_console(stderr=True).print(
            f"{why}.\nWith no GPU, its programs are checked on the CPU, and all times are the "
            "CPU's own.",
            soft_wrap=True,
        )
    source = source_digest(Path(rakempc.__file__).parent)[:16]
    rest = {"hardware": hardware(), "packages": package_versions(), "source": source}
    return found[0] | rest | {"quick": quick}


def _device() -> Callable[[], Rows]:
    try:
        device, why = first_gpu(), None
    except UnusableGpu as unusable:
        jax.config.update("jax_platforms", "cpu")
        device, why = jax.devices()[0], str(unusable)
    kind = {"platform": device.platform, "device": device.device_kind}
    return lambda: [kind | {"driver": device.client.platform_version, "why": why}]


class _Record:
    """The file. It is written anew after each case, whatever happens next."""

    def __init__(self, output: str, machine: dict[str, Any]) -> None:
        self.folder, self.name = folder_and_name(output)
        self.folder.make()
        self.found = self._earlier(machine) or machine | {
            "done": [],
            "errors": {},
            **{part: [] for part in PARTS},
        }
        self._save()

    def still_to_do(self, cases: list[Case]) -> list[Case]:
        """What has failed or hung before goes last."""
        missing = (case for case in cases if case.name not in self.found["done"])
        return sorted(missing, key=lambda case: case.name in self.found["errors"])

    def add(self, part: str, case: Case, result: Rows | str | None) -> None:
        if isinstance(result, list):
            self.found[part] += result
            self.found["done"].append(case.name)
            self.found["errors"].pop(case.name, None)
        else:
            self.found["errors"][case.name] = result or _OUT_OF_TIME
        self._save()

    def conclude(self, left: int, has_all_answers: bool) -> bool:
        found, errors = self.found, self.found["errors"]
        failed = any(name.startswith("answers") and errors[name] != _OUT_OF_TIME for name in errors)
        is_right = not failed and all(row["agrees"] for row in found["answers"])
        found["agrees"] = is_right and (has_all_answers or None)
        found["suggested_batch"] = suggested_batch(found["loop"])
        self._save()
        for name, error in errors.items():
            print(f"{name}: {error}")
        verdicts = {
            True: "the answers agree with the CPU's",
            False: "THE ANSWERS ARE NOT THE CPU'S",
            None: "not all answers have been checked",
        }
        print(verdicts[found["agrees"]])
        if found["suggested_batch"]:
            print(f"suggested: cluster.batch={found['suggested_batch']}")
        if left:
            print(f"{left} case(s) are left; the same command goes on with them")
        print(f"please send us {self.folder.shown(self.name)}")
        return is_right

    def _earlier(self, machine: dict[str, Any]) -> dict[str, Any] | None:
        """What an earlier call found here. Any other file is kept, under another name."""
        try:
            content = self.folder.read(self.name)
        except OSError as error:
            raise Refusal(f"--output: {error}") from None
        if not content:
            return None
        with suppress(ValueError, TypeError, KeyError):
            found = json.loads(content)
            is_whole = isinstance(found["errors"], dict) and all(
                isinstance(found[key], list) for key in ("done", *PARTS)
            )
            if is_whole and all(found[key] == value for key, value in machine.items()):
                return found
        taken = self.folder.names()
        aside = next(n for k in itertools.count(1) if (n := f"{self.name}.{k}") not in taken)
        self.folder.rename(self.name, aside)
        print(f"{self.name} is no check of this machine, code and size, and is now {aside}")
        return None

    def _save(self) -> None:
        self.folder.write(self.name, json.dumps(self.found, indent=1).encode())
