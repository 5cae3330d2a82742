"""What each actor asks of Ray, and how it keeps JAX to that share."""

import math
import os
import subprocess
import sys
from dataclasses import dataclass

from rakempc.platform.cards import CUDA_ADVICE, UnusableGpu, first_gpu
from rakempc.platform.memory import peak_memory_mb

__all__ = ["CUDA_ADVICE", "Share", "UnusableGpu", "describe_device", "peak_memory_mb", "share_for"]

A_GPU = "a GPU"  # among the keys that an actor holds, if it has one
_GPU_MEMORY = 0.9  # leaves room for each process's CUDA context
_LIST_DEVICES = (
    "import jax; print(', '.join(f'{d.platform}:{d.id} {d.device_kind}' for d in jax.devices()))"
)
_TRY_GPU = "from rakempc.platform.cards import first_gpu; first_gpu()"
_GPU_PLATFORMS = "cuda,cpu"  # callbacks and `jax.debug.print` run on the second


@dataclass(frozen=True)
class Share:
    """One core, and on a GPU all or part of it."""

    gpus: float

    def __str__(self) -> str:
        return f"1 CPU and {self.gpus:g} GPU" if self.gpus else "1 CPU"

    def fits(self, resources: dict[str, float]) -> int:
        """How many actors one node's resources hold."""
        cores = int(resources.get("CPU", 0))
        if not self.gpus:
            return cores
        whole, part = divmod(resources.get("GPU", 0), 1)
        return min(
            cores,
            int(whole) * math.floor(1 / self.gpus + 1e-9) + math.floor(part / self.gpus + 1e-9),
        )

    def confine(self) -> None:
        """Call in the actor before JAX starts."""
        os.environ["PJRT_NPROC"] = "1"  # the only thread limit that XLA obeys
        if self.gpus:
            os.environ["JAX_PLATFORMS"] = _GPU_PLATFORMS
            os.environ.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)
            os.environ["XLA_CLIENT_MEM_FRACTION"] = f"{_GPU_MEMORY * self.gpus:.3f}"
        else:
            os.environ.update(JAX_PLATFORMS="cpu", CUDA_VISIBLE_DEVICES="")


def share_for(device: str, gpu_fraction: float, cluster_gpus: float) -> Share:
    return Share(gpu_fraction if device == "gpu" or (device == "auto" and cluster_gpus) else 0)


def shares_for(device: str, gpu_fraction: float) -> list[Share]:
    """What an actor may be given, the better first."""
    return list(dict.fromkeys(share_for(device, gpu_fraction, gpus) for gpus in (1, 0)))


def jax_devices() -> tuple[str, str | None]:
    """What JAX finds, or why it does not start. It asks another process, so this one stays free."""
    probe = subprocess.run([sys.executable, "-c", _LIST_DEVICES], capture_output=True, text=True)
    cause = probe.stderr.strip().rpartition("\n")[2] or f"exit code {probe.returncode}"
    return probe.stdout.strip(), f"JAX does not start: {cause}" if probe.returncode else None


def gpu_problem() -> str | None:
    """Why an actor could not use this machine's GPU. It too asks another process."""
    variables = os.environ | {"JAX_PLATFORMS": _GPU_PLATFORMS}
    variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    command = [sys.executable, "-c", _TRY_GPU]
    probe = subprocess.run(command, capture_output=True, text=True, env=variables)
    last = probe.stderr.strip().rpartition("\n")[2].rpartition("UnusableGpu: ")[2]
    return (last or f"exit code {probe.returncode}") if probe.returncode else None


def describe_device() -> str:
    """The device that JAX really runs on in this process."""
    import jax

    wants_gpu = os.environ.get("JAX_PLATFORMS", "").startswith("cuda")
    device = first_gpu() if wants_gpu else jax.devices()[0]
    if device.platform == "cpu":
        return "cpu"
    return f"gpu:{os.environ.get('CUDA_VISIBLE_DEVICES', device.id)} {device.device_kind}"
