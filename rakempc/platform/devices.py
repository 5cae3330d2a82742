"""What each actor asks of Ray, and how it keeps JAX to that share."""

import math
import os
import subprocess
import sys
from dataclasses import dataclass

from rakempc.platform.errors import Refusal
from rakempc.platform.memory import peak_memory_mb

__all__ = ["Share", "describe_device", "peak_memory_mb", "share_for"]

_GPU_MEMORY = 0.9  # leaves room for each process's CUDA context
_LIST_DEVICES = (
    "import jax; print(', '.join(f'{d.platform}:{d.id} {d.device_kind}' for d in jax.devices()))"
)
CUDA_ADVICE = 'install the `cuda` extra (pip install ".[cuda]") and an NVIDIA driver for CUDA 12'


class UnusableGpu(Refusal):
    """Ray counts any NVIDIA card, but JAX needs its CUDA plugin to use one."""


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
            os.environ["JAX_PLATFORMS"] = "cuda"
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


def describe_device() -> str:
    """The device that JAX really runs on in this process."""
    import jax

    wants_gpu = os.environ.get("JAX_PLATFORMS") == "cuda"
    try:
        device = jax.devices()[0]
    except (RuntimeError, AssertionError) as error:
        if not wants_gpu:
            raise
        host = os.uname().nodename
        raise UnusableGpu(f"JAX cannot use the GPU of {host}: {CUDA_ADVICE}") from error
    if device.platform == "cpu":
        return "cpu"
    return f"gpu:{os.environ.get('CUDA_VISIBLE_DEVICES', device.id)} {device.device_kind}"
