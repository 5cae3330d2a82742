"""`rakempc gpu-check` without a card, and the processes in which its cases run."""

import itertools
import json
import os
import time
from functools import partial

import pytest
from helpers import rakempc

from rakempc.bench.cases import Case, run_cases
from rakempc.bench.gpu_check import suggested_batch

ON_A_CPU = {"JAX_PLATFORMS": "cpu"}


def test_the_smallest_batch_that_is_nearly_the_fastest_is_suggested():
    rates = {1: 10, 16: 150, 64: 460, 256: 500, 1024: 490}
    assert suggested_batch([{"batch": b, "replans_per_s": r} for b, r in rates.items()]) == 64
    assert suggested_batch([]) is None


def behave(how):
    if how == "raise":
        raise MemoryError("the card is full")
    if how == "die":
        os._exit(7)
    time.sleep(600 if how == "hang" else 0)
    compiled = time.monotonic()

    def measure():
        began = time.monotonic()
        time.sleep(0.2)
        return [{"times": (compiled, began, time.monotonic()), "given": os.environ["GIVEN"]}]

    return measure


def cases(*names):
    return [Case(name, partial(behave, name), {"GIVEN": name}) for name in names]


@pytest.mark.slow
def test_a_case_that_fails_or_hangs_costs_no_other():
    found = run_cases(cases("hang", "die", "raise", "sound"), 4, time.monotonic() + 300, False)
    results = {case.name: result for case, result in itertools.islice(found, 3)}
    found.close()
    ((_, results["hang"]),) = run_cases(cases("hang"), 1, time.monotonic() + 1, False)
    assert results.pop("sound")[0]["given"] == "sound"
    assert results == {
        "hang": None,
        "die": "its process died with exit code 7",
        "raise": "MemoryError: the card is full",
    }


@pytest.mark.slow
def test_nothing_compiles_or_measures_while_a_case_is_timed():
    found = run_cases(cases("a", "b", "c"), 2, time.monotonic() + 100, True)
    times = [rows[0]["times"] for _, rows in found]
    assert len(times) == 3
    assert max(times[0][0], times[1][0]) < times[0][1] < times[0][2] < times[1][1]
    assert times[1][2] < times[2][0]


@pytest.mark.exhaustive
@pytest.mark.newest
def test_the_check_on_a_cpu_in_several_goes(tmp_path):
    """Its answers include whole episodes in closed loop, beside an idle lane."""
    file = tmp_path / "new" / "check.json"

    def check(*words):
        output = rakempc("gpu-check", "--quick", "-o", file, *words, env=ON_A_CPU)
        return output, json.loads(file.read_text())

    output, found = check("--budget", 0.1)
    assert "With no GPU" in output
    assert "are left" in output
    assert (found["platform"], found["agrees"], found["done"]) == ("cpu", None, [])
    file.write_text('{"device": "another"}')
    _, first = check("--parts", "lqr")
    assert json.loads(file.with_name("check.json.1").read_text()) == {"device": "another"}
    assert [part for part in ("answers", "loop", "lqr", "driving") if first[part]] == ["lqr"]

    output, found = check()
    assert found["lqr"] == first["lqr"]
    assert (found["agrees"], found["errors"]) == (True, {})
    close = [row["backend"] for row in found["answers"] if row["difference"] < row["tolerance"]]
    assert sorted(close) == ["cuda-emulated"] * 2 + ["xla"] * 2
    assert f"cluster.batch={found['suggested_batch']}" in output
    assert all(row["ms"] > 0 for part in ("loop", "lqr", "driving") for row in found[part])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [("--parts answer", "answers"), ("--budget 0", "above 0"), ("--backends tpu", "xla")],
)
def test_bad_choices_are_refused(words, cause, tmp_path):
    assert cause in rakempc("gpu-check", *words.split(), code=2, cwd=tmp_path)
    assert not list(tmp_path.iterdir())
