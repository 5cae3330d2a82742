"""A whole replan as one kernel, on emulated threads, and the actor's work around it."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import own_parts
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, config_for, rakempc, table, trajectories
from native import ORDERS

from rakempc.driving.episodes import tape
from rakempc.driving.episodes.closed_loop import drive
from rakempc.driving.episodes.factory import batch_of
from rakempc.envs import Scene
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config.points import load_points
from rakempc.experiments.running import worker
from rakempc.experiments.running.backlog import Backlog, Job
from rakempc.experiments.running.chunk import Chunk
from rakempc.mpc import TreePolicy
from rakempc.mpc.policies import tree_policy
from rakempc.mpc.policies.kernel_program import BATCHED, KernelProgram, kernel_program
from rakempc.platform.actor import Watchdog
from rakempc.platform.devices import A_GPU
from rakempc.platform.errors import Refusal
from rakempc.solvers.backends import card_trial, choice
from rakempc.solvers.backends.cuda import ptx
from rakempc.solvers.backends.cuda.emulator import emulating
from rakempc.solvers.backends.cuda.kernel import kernel_for

slow = pytest.mark.slow
together = pytest.mark.xdist_group("kernel")  # they share a compile
EMULATED = "cuda-emulated"
BYTES_AT_THE_LAST_RELEASE = 1.87e6


def driven(policy, story="cut_in", seeds=(0, 1, 2), duration=2.0):
    trace = drive(TrafficVectorEnv(len(seeds), story, duration), policy, seeds)
    return trace.states["ego"], trace.decisions["iterations"]


@slow
@together
@pytest.mark.newest
def test_episodes_have_the_cpus_bits_and_a_step_takes_one_launch():
    for order, story in zip(ORDERS, ("cut_in", "left_turn", "parked_van"), strict=True):
        with emulating(order=order, resident=2) as counts:
            found = driven(policy := TreePolicy(backend=EMULATED), story)
        for ours, theirs in zip(found, driven(TreePolicy(), story), strict=True):
            np.testing.assert_array_equal(ours, theirs)
        assert (policy.backend, counts["launches"]) == (EMULATED, len(found[1]))


@slow
@together
def test_an_iteration_moves_half_the_bytes():
    with emulating() as counts:
        _, iterations = driven(TreePolicy(backend=EMULATED), seeds=range(12), duration=8.0)
    assert counts["bytes"] / iterations.sum() <= BYTES_AT_THE_LAST_RELEASE / 2


@slow
@together
def test_an_episode_that_is_not_active_costs_nothing_and_keeps_its_memory():
    policy, scene = TreePolicy(backend=EMULATED), Scene.of(TrafficVectorEnv(2).reset(seed=0)[0])
    policy.reset(scene)
    with emulating() as when_active:
        policy.act(scene, np.ones(2, bool))
    before = np.array(policy.memories)
    with emulating() as counts:
        decision = policy.act(scene, np.zeros(2, bool))
    assert counts["flops"] < when_active["flops"] / 1000
    assert not decision.iterations.any()
    np.testing.assert_array_equal(policy.memories, before)
    with pytest.raises(ValueError, match="expected 2 Scenes"):
        policy.act(Scene.of(TrafficVectorEnv(3).reset(seed=0)[0]), np.ones(3, bool))


@slow
def test_a_users_parts_with_cvar_and_a_contraction(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from cyclist_berth import Berth

    def policy(backend):
        parts = {"predictor": own_parts.BatchCoasting(3), "terms": {"berth": Berth()}}
        return TreePolicy("cvar", 0.4, method="rake_compress", backend=backend, **parts)

    expected, _ = driven(policy("native"), duration=1.0)
    for order in ORDERS[:2]:
        with emulating(order=order):
            np.testing.assert_array_equal(driven(policy(EMULATED), duration=1.0)[0], expected)


@slow
@together
def test_ptxas_takes_a_replan_for_an_older_card(monkeypatch):
    """The census does the same for sm_90."""
    monkeypatch.syspath_prepend(Path(sys.prefix) / "census")
    if not ptx.toolkit_file(ptx.PTXAS):
        pytest.skip("needs the ptxas of `make test-all`")
    driven(policy := TreePolicy(backend=EMULATED), duration=0.2)
    text = kernel_for(*policy.program.surveyed()[:2], BATCHED, emulated=False).code
    assert ptx.assembled(text, "sm_80").startswith(b"\x7fELF")


@slow
@together
@pytest.mark.parametrize("error", [0.0, 1e-3, np.nan])
def test_auto_uses_the_kernel_only_if_a_replan_agrees_with_the_cpus(error, monkeypatch, recwarn):
    driven(on_a_core := TreePolicy(), duration=0.2)
    asked_of_xla, sound = [], KernelProgram.launch

    def launch(*arguments):
        memories, outputs, glimpses = sound(*arguments)
        return memories, outputs.at[-1, 1].add(error), glimpses

    def in_place_of_xla(structure, lanes):
        asked_of_xla.append((structure.method, lanes))
        return on_a_core.program

    for module in (choice, tree_policy, sys.modules["rakempc.solvers.lqr.methods"]):
        monkeypatch.setattr(module, "default_platform", lambda: "gpu")
    monkeypatch.setattr(choice, "ON_A_CARD", EMULATED)
    monkeypatch.setattr(card_trial, "disagreement", lambda backend: None)
    monkeypatch.setattr(KernelProgram, "launch", launch)
    monkeypatch.setattr(tree_policy, "compiled_program", in_place_of_xla)
    kernel_program.cache_clear()
    for _ in range(2):
        driven(policy := TreePolicy(batch=5), duration=0.2)
    kernel_program.cache_clear()
    said = [str(w.message) for w in recwarn if "differs from the CPU's" in str(w.message)]
    if error == 0:
        assert (policy.backend, policy.method, said) == (EMULATED, "sequential", [])
    else:
        assert (asked_of_xla, len(said)) == ([("rake_compress", 5)] * 2, 1)


@slow
@together
@pytest.mark.parametrize("on_card", [2**30, 200_000])
def test_halves_of_a_batch_take_turns_and_leave_the_same_tables(on_card, monkeypatch):
    monkeypatch.setattr(worker, "_WORTH_HALVING", 2)
    monkeypatch.setattr(worker, "keep_freed_memory", lambda: None)
    monkeypatch.setattr(tape, "_MOST_BYTES_ON_A_CARD", on_card)
    events, submit, step = [], TreePolicy.submit, TrafficVectorEnv.step
    monkeypatch.setattr(TreePolicy, "submit", lambda *a: events.append("submit") or submit(*a))
    monkeypatch.setattr(TrafficVectorEnv, "step", lambda *a: events.append("step") or step(*a))
    watchdog = Watchdog(3600)
    actor = worker.Worker(watchdog, None, encodes=True)

    def result(backend):
        words = f"solver.backend={backend}", "cluster.batch=5", "env.duration=2", "record=all"
        found = actor(Chunk(config_for(*words), list(range(11)), {"point": "p"}, []))
        watchdog.rest()
        tables = found.steps, found.recordings
        return found, *(t if hasattr(t, "schema") else pq.read_table(t) for t in tables)

    (ours, steps, recordings), first = result(EMULATED), events[:6]
    theirs, their_steps, their_recordings = result("native")
    assert first == ["submit", "submit", "step", "submit", "step", "submit"]
    assert steps.drop_columns("solve_ms").equals(their_steps.drop_columns("solve_ms"))
    assert recordings.equals(their_recordings)
    columns = ["seed", "cost", "min_gap", "truth"]
    assert ours.episodes.select(columns).equals(theirs.episodes.select(columns))
    began, ended = (ours.episodes[name].to_numpy() for name in ("started_at", "finished_at"))
    assert ours.episodes["solver_s"].to_numpy().sum() < ours.busy_seconds + 0.5
    assert ours.busy_seconds <= ended.max() - began.min() + 1e-3


@slow
@together
def test_a_run_says_which_back_end_it_had_and_agrees_with_the_cpu(tmp_path):
    words = "-m", f"solver.backend=native,{EMULATED}", "episodes=6", "cluster.actors=1"
    rakempc("run", *words, f"output={tmp_path}")
    episodes, steps = table(tmp_path, "episodes"), trajectories(table(tmp_path, "steps"))
    assert episodes["backend"].equals(episodes["solver.backend"])
    assert set(episodes["backend"].to_pylist()) == {"native", EMULATED}
    steps = steps.drop_columns("point")
    assert steps[: len(steps) // 2].equals(steps[len(steps) // 2 :])


@pytest.mark.parametrize(
    ("words", "on_a_gpu"),
    [
        ("episodes=100000", 2048),
        ("episodes=300", 300),
        ("episodes=100000 tree=n2048", 128),
        ("episodes=100000 env=highway", 64),
        ("episodes=100000 policy=idm", 64),
    ],
)
def test_the_default_batch_suits_the_device(words, on_a_gpu):
    config = config_for(*words.split())
    assert (batch_of(config, False), batch_of(config, True)) == (64, on_a_gpu)
    given = replace(config, cluster=replace(config.cluster, batch=7))
    assert batch_of(given, False) == batch_of(given, True) == 7


def test_each_actor_gets_whole_batches_of_its_own_size():
    job = Job(config_for("episodes=100000"), {"point": "p"}, np.arange(100_000), {})
    backlog = Backlog([job], None, None, None)
    assert [len(backlog.take(held, 2).seeds) for held in (set(), {A_GPU})] == [64, 2048]


def test_a_back_end_is_refused_on_the_wrong_device():
    for backend, device in (("cuda", "cpu"), (EMULATED, "gpu"), ("native", "gpu")):
        with pytest.raises(Refusal, match=f"{backend} runs on a .PU, but cluster.device is"):
            load_points([f"solver.backend={backend}", f"cluster.device={device}"])
    with pytest.raises(ValueError, match="needs an NVIDIA card"):
        driven(TreePolicy(backend="cuda"))
    with pytest.raises(ValueError, match="lockstep"):
        TreePolicy(backend=EMULATED, lockstep=True)
