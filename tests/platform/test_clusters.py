"""Real clusters, inside network namespaces that have no route out."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow.dataset as ds
import pytest
from helpers import (
    EPISODES,
    RUN,
    SUPPORT,
    assert_same_run,
    can,
    end_family,
    finish,
    rakempc,
    saved,
    started,
    table,
    trajectories,
    wait_for,
    write_own_modules,
)
from pyarrow import fs
from scenario_files import scenario

from rakempc.experiments.analysis.performance import performance
from rakempc.platform.cluster import quiet_ray_variables
from rakempc.platform.folder import Folder

pytestmark = pytest.mark.slow
needs_namespaces = pytest.mark.skipif(
    not (
        can("unshare", "--net", "--mount", "--uts", "ip", "link", "add", "type", "veth")
        and can("nsenter", "-V")
    ),
    reason="needs network namespaces and iproute2",
)
RAY = str(Path(sys.executable).parent / "ray")
HEAD, WORKER = "192.0.2.1", "192.0.2.2"


@contextmanager
def host(name):
    """A prefix that runs a command on a host with its own network, name and mounts."""
    script = f"ip link set lo up && hostname {name} && echo up && exec sleep 3000"
    with started(program=["unshare", "--net", "--mount", "--uts", "sh", "-c", script]) as holder:
        assert holder.stdout.readline() == "up\n"
        yield [
            "nsenter",
            "--net",
            "--mount",
            "--uts",
            f"--wd={SUPPORT}",
            "--target",
            str(holder.pid),
        ]


@contextmanager
def ray_node(prefix, token, *arguments):
    with quiet_ray_variables() as variables:
        env = variables | token
        fixed = ["--block", "--object-store-memory=100000000", "--disable-usage-stats"]
        with started("start", *arguments, *fixed, prefix=prefix, program=[RAY], env=env) as node:
            assert any("runtime started" in line for line in node.stdout)
            yield node


@pytest.fixture
def two_hosts():
    with host("head") as head, host("worker") as worker:
        link = [
            "ip",
            "link",
            "add",
            "wire",
            "type",
            "veth",
            "peer",
            "name",
            "wire",
            "netns",
            worker[-1],
        ]
        subprocess.run([*head, *link], check=True)
        for prefix, address in ((head, HEAD), (worker, WORKER)):
            subprocess.run(
                [*prefix, "sh", "-c", f"ip addr add {address}/24 dev wire && ip link set wire up"],
                check=True,
            )
        yield head, worker


@needs_namespaces
def test_nodes_join_work_and_die_with_no_shared_disk(two_hosts, undisturbed, tmp_path):
    head, worker = two_hosts
    (tmp_path / "a.xml").write_text(scenario())
    subprocess.run([*worker, "mount", "-t", "tmpfs", "none", tmp_path], check=True)
    token = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(16),
        "RAKEMPC_CACHE_DIR": f"{tmp_path}/cache",
    }
    joining, folder = [f"cluster.address={HEAD}:6379"], tmp_path / "run"
    worker_node = [f"--address={HEAD}:6379", f"--node-ip-address={WORKER}", "--num-cpus=1"]

    def hosts():
        return set(table(folder, "episodes")["host"].to_pylist()) if saved(folder) else set()

    with ExitStack() as stack:
        stack.enter_context(
            ray_node(
                head,
                token,
                "--head",
                f"--node-ip-address={HEAD}",
                "--num-cpus=0",
                "--include-dashboard=false",
            )
        )
        stranger = token | {"RAY_AUTH_TOKEN": "wrong"}
        assert "cannot join" in rakempc(
            *RUN, *joining, f"output={folder}", prefix=head, env=stranger, code=2
        )
        assert "has 0 CPU" in rakempc(
            *RUN, *joining, f"output={folder}", prefix=head, env=token, code=2
        )

        process = stack.enter_context(
            started(*RUN, *joining, "cluster.wait=true", f"output={folder}", prefix=head, env=token)
        )
        with ray_node(worker, token, *worker_node) as node:
            wait_for(hosts)
            end_family(node.pid)
        assert hosts() == {"worker"}
        assert saved(folder) < EPISODES
        with ray_node(
            head, token, f"--address={HEAD}:6379", f"--node-ip-address={HEAD}", "--num-cpus=1"
        ):
            finish(process)
        assert hosts() == {"worker", "head"}
        assert_same_run(folder, undisturbed)

        with ray_node(worker, token, *worker_node, "--num-gpus=1"):
            files = [
                "run",
                "env=commonroad",
                f"env.path={tmp_path}",
                "policy=idm",
                *joining,
                f"output={tmp_path}/files",
                "cluster.wait=true",
            ]
            assert "`cuda` extra" in rakempc(
                *files, "cluster.device=gpu", prefix=head, env=token, code=2
            )
            assert "running on the cores" in rakempc(*files, prefix=head, env=token)

            # The worker cannot see this folder, as it has its own in that place.
            write_own_modules(tmp_path / "mine")
            own = ["run", "policy=wary.Wary", "episodes=2", *joining, "cluster.device=cpu"]
            inside = [*head, "env", "-C", tmp_path / "mine"]
            rakempc(*own, "cluster.wait=true", f"output={tmp_path}/own", prefix=inside, env=token)
            shutil.copy(SUPPORT / "any_env.py", tmp_path / "mine" / "plant.py")
            own += ["env=plant.Drift", "policy=plant.Gain", "metrics.peak=plant.peak"]
            rakempc(*own, "cluster.wait=true", f"output={tmp_path}/any", prefix=inside, env=token)
        for row in table(tmp_path / "any", "episodes").to_pylist():
            assert (row["host"], row["peak"] > 0, row["return"] < 0) == ("worker", True, True)
        assert set(table(tmp_path / "own", "episodes")["host"].to_pylist()) == {"worker"}
        assert set(table(tmp_path / "own", "steps")["acceleration"].to_pylist()) == {-0.75}
        (row,) = table(tmp_path / "files", "episodes").to_pylist()
        assert (row["host"], row["device"], row["goal_reached"]) == ("worker", "cpu", True)


@contextmanager
def head_alone(*arguments):
    """A host with only a head on it, and the environment that may use it."""
    env = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16)}
    env["PATH"] = f"{Path(RAY).parent}:{os.environ['PATH']}"
    with host("head") as head, quiet_ray_variables() as quiet:
        subprocess.run([*head, "ip", "addr", "add", f"{HEAD}/32", "dev", "lo"], check=True)
        with ray_node(head, env, "--head", f"--node-ip-address={HEAD}", *arguments):
            yield head, quiet | env


def read_until(process, words):
    seen = []
    assert any(seen.append(line) or words in line for line in process.stdout), "".join(seen)
    return seen[-1]


DEMAND = """
import sys, time, ray
from ray.autoscaler.v2.sdk import get_cluster_status

time.sleep(3)
ray.init(sys.argv[1])
demands = get_cluster_status(sys.argv[1]).resource_demands.ray_task_actor_demand
print([sorted(shape.bundle) for demand in demands for shape in demand.bundles_by_count])
"""


@needs_namespaces
def test_a_benchmark_on_an_empty_head_asks_says_so_and_uses_what_arrives(tmp_path):
    address = f"{HEAD}:6379"
    sweep = ["-m", "cluster.batch=1,4", "policy=idm", "episodes=8", "cluster.wait=true"]
    with (
        head_alone("--num-cpus=0", "--include-dashboard=false") as (head, env),
        started(
            "run", *sweep, f"cluster.address={address}", f"output={tmp_path}", prefix=head, env=env
        ) as process,
    ):
        assert "1 CPU and 1 GPU each, or else 1 CPU each" in read_until(process, "waiting for 1")
        asked = rakempc("-c", DEMAND, address, program=[sys.executable], prefix=head, env=env)
        assert "['CPU']" in asked
        assert "['CPU', 'GPU']" in asked
        with ray_node(
            head,
            env,
            f"--address={address}",
            f"--node-ip-address={HEAD}",
            "--num-cpus=2",
            "--num-gpus=1",
        ):
            # The card is tried first. It is only a logical one, so then both cores work.
            assert "running on the cores" in finish(process)
    assert performance(tmp_path)["actors"].to_pylist() == [2, 2]


UNTIL_A_GPU = """
import os, sys, time
from rakempc.platform.actor import Recipe
from rakempc.platform.cluster import connect
from rakempc.platform.devices import Share, shares_for

class Work:
    waiting, finished, seen = 100, False, set()
    take = lambda self, held, actors: "report"
    tick = lambda self, actors: time.sleep(0.1)

    def done(self, task, result):
        if (platform := result["JAX_PLATFORMS"]) not in self.seen:
            self.seen.add(platform)
            print("works on", platform, flush=True)
        self.finished = "cuda,cpu" in self.seen

with connect(sys.argv[1]):
    from rakempc.platform.pool import Pool
    from rakempc.platform.supply import Supply

    recipe = Recipe("troubled:reporter", Share(0), 60, import_paths=(os.getcwd(),))
    pool = Pool(recipe, None, True, Supply(shares_for("auto", 1)))
    pool.run(Work())
    print("up:", sorted(member.share.gpus for member in pool.members if member.up))
"""


@needs_namespaces
def test_cores_begin_and_a_gpu_that_comes_later_joins_them():
    address = f"{HEAD}:6379"
    with (
        head_alone("--num-cpus=1", "--include-dashboard=false") as (head, env),
        started("-c", UNTIL_A_GPU, address, program=[sys.executable], prefix=head, env=env) as run,
    ):
        read_until(run, "works on cpu")
        # Its only core may first go to one of the core actors that are pending.
        node = [f"--address={address}", f"--node-ip-address={HEAD}", "--num-cpus=1", "--num-gpus=1"]
        with ray_node(head, env, *node):
            assert "up: [0, 1]" in finish(run)


@needs_namespaces
def test_ray_jobs_and_ray_client(tmp_path):
    write_own_modules(tmp_path / "mine")
    command = ["run", "policy=wary.Wary", "episodes=2"]
    with head_alone("--num-cpus=1", "--include-dashboard=true") as (head, env):
        submit = [
            "job",
            "submit",
            "--address=http://127.0.0.1:8265",
            f"--working-dir={tmp_path}/mine",
        ]
        job = ["rakempc", *command, "cluster.address=auto", f"output={tmp_path}/job"]
        assert "succeeded" in rakempc(*submit, "--", *job, program=[RAY], prefix=head, env=env)
        client = [f"cluster.address=ray://{HEAD}:10001", f"output={tmp_path}/client"]
        rakempc(*command, *client, prefix=[*head, "env", "-C", tmp_path / "mine"], env=env)
    assert saved(tmp_path / "job") == 2
    assert_same_run(tmp_path / "job", tmp_path / "client")


WITH_A_CARD = """
import sys
from rakempc.cli import main
from rakempc.platform.cluster import connect

with connect(None, num_cpus=2, num_gpus=1):
    sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("setting", "code", "lines"),
    [
        ("seed=0", 0, 1),
        ("cluster.actors=2", 0, 1),
        ("cluster.device=gpu", 2, 1),
        ("solver.backend=native", 0, 0),
    ],
)
def test_a_card_that_jax_cannot_use(setting, code, lines, tmp_path):
    command = ["run", "policy=idm", "episodes=2", setting, f"output={tmp_path}"]
    output = rakempc("-c", WITH_A_CARD, *command, program=[sys.executable], code=code)
    assert sum("`cuda` extra" in line for line in output.splitlines()) == lines
    assert saved(tmp_path) == (0 if code else 2)


@pytest.mark.skipif(not can("taskset", "-c", "0", "true"), reason="needs taskset")
def test_a_private_ray_takes_only_the_cores_that_it_was_given():
    assert "1 node(s), 1 CPU" in rakempc("doctor", prefix=["taskset", "-c", "0"])


@needs_namespaces
@pytest.mark.skipif(not can("strace", "true"), reason="needs strace")
def test_a_private_ray_tries_no_address_but_loopback(tmp_path):
    with host("alone") as alone:
        trace = [
            "strace",
            "-f",
            "--seccomp-bpf",
            "-e",
            "trace=connect,bind,sendto",
            "-o",
            tmp_path / "calls",
        ]
        rakempc(
            "run", "policy=idm", "episodes=2", f"output={tmp_path}/run", prefix=[*alone, *trace]
        )
    calls = [
        line
        for line in (tmp_path / "calls").read_text().splitlines()
        if "sa_family=AF_INET" in line
    ]
    assert calls
    assert not [line for line in calls if '127.0.0.1"' not in line and '"::1"' not in line]


def test_logical_gpus_are_shared_out():
    found = json.loads(rakempc("show_shares.py", program=[sys.executable]).splitlines()[-1])

    def shares(device):
        return sorted(
            (a["CUDA_VISIBLE_DEVICES"], a["XLA_CLIENT_MEM_FRACTION"], a["JAX_PLATFORMS"])
            for a in found[device]
        )

    assert shares("auto") == [(gpu, "0.900", "cuda,cpu") for gpu in "01"]
    assert shares("gpu") == [(gpu, "0.450", "cuda,cpu") for gpu in "0011"]
    assert shares("cpu") == [("", None, "cpu")] * 4
    assert {actor["PJRT_NPROC"] for actor in found["cpu"]} == {"1"}

    (answer,), said = found["1 broken"]
    assert answer["CUDA_VISIBLE_DEVICES"] == "1"
    assert set(said) == {"going on with the other GPUs, since card 0 fell off the bus"}
    answers, (said,) = found["2 broken"]
    assert [answer["JAX_PLATFORMS"] for answer in answers] == ["cpu"] * 4
    assert said.startswith("running on the cores")


def test_s3(undisturbed, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for name, value in {
        "EC2_METADATA_DISABLED": "true",
        "ACCESS_KEY_ID": "a",
        "SECRET_ACCESS_KEY": "b",
    }.items():
        monkeypatch.setitem(os.environ, f"AWS_{name}", value)
    uri = f"s3://runs/a?scheme=http&endpoint_override=127.0.0.1:{port}&region=us-east-1&allow_bucket_creation=true"
    with started(
        "-H",
        "127.0.0.1",
        "-p",
        port,
        program=["sh", "-c", 'exec "$0" -m moto.server "$@" >/dev/null 2>&1', sys.executable],
    ):
        wait_for(
            lambda: can(
                sys.executable,
                "-c",
                f"import socket; socket.create_connection(('127.0.0.1', {port}))",
            )
        )
        system, root = fs.FileSystem.from_uri(uri)
        system.create_dir("runs")
        with started(*RUN, "cluster.actors=1", f"output={uri}") as process:
            wait_for(
                lambda: system.get_file_info(
                    fs.FileSelector(f"{root}/episodes", allow_not_found=True)
                )
            )
            assert "another run" in rakempc(*RUN, f"output={uri}", code=2)
            end_family(process.pid)
        # Ctrl-C in the middle of a write, and the empty part that this once left.
        with pytest.raises(TypeError):
            Folder(uri).write("episodes/part-1.parquet", object())
        assert "part-1.parquet" not in Folder(uri).names("episodes")
        system.open_output_stream(f"{root}/episodes/part-0.parquet").close()
        rakempc(*RUN, f"output={uri}", "report=true")
        assert ds.dataset(f"{root}/episodes", filesystem=system).count_rows() == EPISODES
        steps = ds.dataset(f"{root}/steps", filesystem=system).to_table()
        assert trajectories(steps).equals(trajectories(table(undisturbed, "steps")))
        assert system.get_file_info(f"{root}/report.html").size > 0
