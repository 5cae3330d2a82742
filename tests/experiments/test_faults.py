"""Each fault is compared with an undisturbed run."""

import os
import shutil
import signal

import psutil
import pyarrow.compute as pc
import pytest
from helpers import (
    EPISODES,
    RUN,
    alive,
    assert_same_run,
    can,
    finish,
    rakempc,
    saved,
    started,
    table,
    trajectories,
    wait_for,
)

pytestmark = pytest.mark.slow


def test_a_killed_actor_costs_nothing_and_a_second_writer_is_refused(undisturbed, tmp_path):
    with started(*RUN, "cluster.actors=1", f"output={tmp_path}") as process:
        wait_for(lambda: saved(tmp_path))
        os.kill(
            int(table(tmp_path, "episodes")["actor"][0].as_py().rpartition(":")[2]), signal.SIGKILL
        )
        assert "another run is writing" in rakempc(*RUN, f"output={tmp_path}", code=2)
        while process.poll() is None:  # the datasets open at every moment
            assert saved(tmp_path) <= len(table(tmp_path, "steps"))
        assert "its actor died" in finish(process)
    assert_same_run(tmp_path, undisturbed)


@pytest.mark.parametrize(("how", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_an_interrupted_driver_resumes(how, code, undisturbed, tmp_path):
    with started(*RUN, "cluster.actors=1", f"output={tmp_path}") as process:
        wait_for(lambda: saved(tmp_path))
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        assert "Traceback" not in finish(process, code)
    wait_for(lambda: not alive(family))
    first = table(tmp_path, "episodes")
    assert 0 < len(first) < EPISODES
    # As if it had died between the two files of a write, and in the middle of another.
    shutil.copy(next((tmp_path / "steps").glob("part-*")), tmp_path / "steps" / "part-0.parquet")
    (tmp_path / "episodes" / ".draft.tmp").write_text("half")
    rakempc(*RUN, f"output={tmp_path}")
    assert_same_run(tmp_path, undisturbed)
    assert pc.sum(
        pc.is_in(table(tmp_path, "episodes")["finished_at"], first["finished_at"])
    ).as_py() == len(first)


def test_bad_episodes_become_rows_and_their_neighbours_finish(undisturbed, tmp_path):
    command = [*RUN, "cluster.timeout=3", "cluster.retries=1", f"output={tmp_path}"]
    output = rakempc(*command, env={"TROUBLE": "1:raise 2:hang 5:die"}, code=1)
    assert "seed 1: RuntimeError: the [wheel] <b>came</b> off" in output
    errors = {
        row["seed"]: row["error"] for row in table(tmp_path, "episodes").to_pylist() if row["error"]
    }
    assert (set(errors), saved(tmp_path)) == ({1, 2, 5}, EPISODES)
    assert "hung" in errors[2]
    others = table(undisturbed, "steps").filter(~pc.field("seed").isin(list(errors)))
    assert trajectories(table(tmp_path, "steps")).equals(trajectories(others))
    rakempc(*command, "retry_errors=true")
    assert_same_run(tmp_path, undisturbed)


@pytest.mark.skipif(not can("unshare", "--mount", "true"), reason="needs a mount namespace")
def test_a_full_or_read_only_disk_loses_nothing(undisturbed, tmp_path):
    disk, kept = tmp_path / "disk", tmp_path / "kept"
    disk.mkdir()
    script = f'mount -t tmpfs -o "$0" none {disk} && "$@"; code=$?; cp -r {disk} {kept}; exit $code'
    on_disk = ["unshare", "--mount", "sh", "-c", script]
    output = rakempc(*RUN, f"output={disk}", prefix=[*on_disk, "ro"], code=2)
    assert "Read-only file system" in output
    kept.rmdir()
    output = rakempc(*RUN, f"output={disk}", prefix=[*on_disk, "size=48k"], code=1)
    assert "No space left on device" in output
    assert "Traceback" not in output
    assert 0 < saved(kept) < EPISODES
    rakempc(*RUN, f"output={kept}")
    assert_same_run(kept, undisturbed)


def test_a_truncated_cache_entry_heals(tmp_path):
    def run(name):
        rakempc(
            "run",
            "policy=nominal",
            "episodes=1",
            f"cluster.cache_dir={tmp_path}/cache",
            f"output={tmp_path / name}",
        )
        (row,) = table(tmp_path / name, "episodes").to_pylist()
        return row["compiles"], row["cache_hits"]

    assert run("cold") == (1, 0)
    for entry in (tmp_path / "cache").glob("*-cache"):
        os.truncate(entry, entry.stat().st_size // 2)
    assert (run("healing"), run("healed")) == ((1, 0), (0, 1))
    assert_same_run(tmp_path / "healed", tmp_path / "cold")


@pytest.mark.parametrize(
    ("how", "actors", "lost"),
    [
        ("born", 1, []),
        ("worn", 1, []),
        ("poisoned", 2, [21]),
        ("all but one", 2, []),
        ("all", 1, range(40)),
    ],
)
def test_a_bad_actor_is_told_from_a_bad_episode(how, actors, lost, tmp_path):
    (notes := tmp_path / "notes").mkdir()
    words = [
        "env=any_env.Drift",
        "policy=fickle.Fickle",
        f"policy.how='{how}'",
        f"policy.notes={notes}",
    ]
    words += ["episodes=40", "cluster.batch=4", f"cluster.actors={actors}", "cluster.retries=0"]
    output = rakempc("run", *words, f"output={tmp_path}/run", code=int(bool(lost)))
    rows = table(tmp_path / "run", "episodes").sort_by("seed").to_pylist()
    assert [row["seed"] for row in rows] == list(range(40))
    assert [row["seed"] for row in rows if row["error"]] == list(lost)
    assert how == "all but one" or "replacing its actor" in output
    assert len(list(notes.iterdir())) <= 8
