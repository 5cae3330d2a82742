"""Starts a private Ray that stays on loopback, or joins the user's cluster.

Ray reads some of these switches on import, so nothing imports it before they are set.
"""

import importlib.util
import logging
import os
import secrets
import socket
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from rakempc.platform.errors import Refusal

_OBJECT_STORE_BYTES = 256 * 2**20
_LONGEST_TEMP_PATH = 24  # Ray's socket paths below it must fit in 107 bytes
_CLIENT_TRIES = 6
_STILLBORN = ("Starting Ray client server failed", "ZombieProcess", "NoSuchProcess")
_ALWAYS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Under `uv run`, Ray would otherwise build a new environment for every worker.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def quiet_ray_variables() -> Iterator[dict[str, str]]:
    """The environment in which a Ray head contacts no cloud metadata or statistics service."""
    base = tempfile.gettempdir()
    short = len(base) <= _LONGEST_TEMP_PATH and base.isascii() and " " not in base
    with (
        tempfile.TemporaryDirectory(
            prefix="rk", dir=base if short else "/tmp", ignore_cleanup_errors=True
        ) as home,
        socket.socket() as sink,
    ):
        sink.bind(("127.0.0.1", 0))  # ours, and never listening
        # With this file in its home, Ray does not ask the cloud what kind of machine it is on.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        yield {
            **_ALWAYS,
            "RAY_worker_niceness": "0",  # or any other busy program starves the actors
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{sink.getsockname()[1]}/",
        }


@contextmanager
def connect(address: str | None, **local_resources: int) -> Iterator[bool]:
    """Be connected to Ray inside the block. If the caller already is, that connection is used.
    Gives whether the Ray is a private one."""
    with ExitStack() as stack:
        loopback = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"} if address is None else {}
        stack.enter_context(environment({**_ALWAYS, **loopback}))
        import ray

        is_private = address is None and not ray.is_initialized()
        if not ray.is_initialized():
            stack.enter_context(
                _private_ray(local_resources) if address is None else _joined(address)
            )
        yield is_private


@contextmanager
def _private_ray(resources: dict[str, int]) -> Iterator[None]:
    import ray
    from ray._private import ray_constants, utils

    # Ray ignores the affinity by which Slurm and taskset grant cores. Its workers do inherit it.
    if hasattr(os, "sched_getaffinity"):
        granted = min(
            len(os.sched_getaffinity(0)), utils.get_num_cpus(override_docker_cpu_warning=True)
        )
        resources = {"num_cpus": max(int(granted), 1)} | resources
    resources = {"object_store_memory": _OBJECT_STORE_BYTES} | resources
    # One token per process, because Ray remembers the first that it reads.
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    strangers = set(psutil.Process().children(recursive=True))
    was_cluster = ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = False
    with quiet_ray_variables() as variables:
        try:
            with environment(variables), warnings.catch_warnings():
                # Ray forks only to start other programs, which no thread of JAX can hold up.
                warnings.filterwarnings("ignore", r"os\.fork\(\) was called")
                ray.init(
                    address="local",
                    include_dashboard=False,
                    logging_level=logging.ERROR,
                    log_to_driver=False,
                    resources={"TPU": 0},
                    **resources,  # type: ignore[arg-type]
                )
            yield
        finally:
            ours = set(psutil.Process().children(recursive=True)) - strangers
            ray.shutdown()
            ray_constants.ENABLE_RAY_CLUSTER = was_cluster
            for process in ours:
                with suppress(psutil.Error):
                    process.kill()
            psutil.wait_procs(ours, timeout=2)


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    _require_supported(address)
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if port.isdigit():  # Ray itself would retry for minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        _join(address)
    except Exception as error:
        hint = " Set RAY_AUTH_TOKEN to the cluster's token." if "uthenticat" in repr(error) else ""
        lines = (str(error).strip() or repr(error)).splitlines()
        cause = lines[-1] if lines[0].endswith(":") else lines[0]  # a traceback ends in its cause
        raise Refusal(f"cluster.address: cannot join {address}: {cause}{hint}") from None
    try:
        yield
    finally:
        ray.shutdown()


def _join(address: str) -> None:
    """The head forks a server for each ray:// client, and now and then that dies at birth."""
    import ray

    for tries_left in reversed(range(_CLIENT_TRIES)):
        try:
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
            return
        except ConnectionAbortedError as error:
            if not tries_left or not any(sign in str(error) for sign in _STILLBORN):
                raise
            ray.shutdown()


def _require_supported(address: str) -> None:
    scheme = address.partition("://")[0] if "://" in address else None
    if address == "local":
        raise Refusal("cluster.address: leave it out to get a private local Ray")
    if scheme in ("http", "https"):
        raise Refusal(
            f"cluster.address: {address} is the address of Ray Jobs. Use: "
            f"ray job submit --address {address} -- rakempc run ... cluster.address=auto"
        )
    if scheme not in (None, "ray"):
        raise Refusal(f"cluster.address: give HOST:PORT, ray://HOST:PORT or auto, not {address}")
    if scheme == "ray" and not importlib.util.find_spec("grpc"):
        raise Refusal(
            'cluster.address: ray:// needs the `cluster` extra (pip install ".[cluster]"), '
            "here and on the head"
        )
