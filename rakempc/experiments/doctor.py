"""Shows what this installation can do, and says what to fix."""

import importlib.util
import shutil
import subprocess
import sys

from rakempc.experiments.provenance import package_versions
from rakempc.platform.cluster import connect
from rakempc.platform.compile_cache import cache_folder, heal, why_unusable
from rakempc.platform.devices import CUDA_ADVICE
from rakempc.platform.errors import Refusal

_LOW_DISK_BYTES = 2**30
_LIST_DEVICES = (
    "import jax; print(', '.join(f'{d.platform}:{d.id} {d.device_kind}' for d in jax.devices()))"
)


def diagnose(address: str | None) -> list[str]:
    """Print the findings, and return the problems."""
    print(
        "versions:", ", ".join(f"{name} {version}" for name, version in package_versions().items())
    )
    # In a process of its own, so that this one takes no GPU.
    probe = subprocess.run([sys.executable, "-c", _LIST_DEVICES], capture_output=True, text=True)
    print("JAX devices:", probe.stdout.strip() or "none")
    problems = []
    if probe.returncode:
        cause = probe.stderr.strip().rpartition("\n")[2]
        problems.append(f"JAX does not start: {cause or f'exit code {probe.returncode}'}")

    folder = cache_folder()
    if problem := why_unusable(folder):
        problems.append(f"{problem} or RAKEMPC_CACHE_DIR")
    else:
        removed = heal(folder)
        sizes = [entry.stat().st_size for entry in folder.glob("*-cache")]
        repaired = f", {removed} damaged ones removed" if removed else ""
        print(
            f"compile cache: {folder}, {len(sizes)} entries, {sum(sizes) / 2**20:.1f} MiB{repaired}"
        )
    if shutil.disk_usage(".").free < _LOW_DISK_BYTES:
        problems.append("under 1 GiB is free here; free some, or point `output` elsewhere")
    peers = (
        "installed"
        if importlib.util.find_spec("casadi")
        else "missing, so `bench` skips IPOPT and HPIPM (pip install casadi)"
    )
    print("casadi:", peers)

    try:
        with connect(address):
            import ray

            total = ray.cluster_resources()
            nodes = sum(node["Alive"] for node in ray.nodes())
    except Refusal as refusal:
        return [*problems, str(refusal)]
    print(
        f"Ray ({address or 'private'}): {nodes} node(s), "
        f"{total.get('CPU', 0):g} CPU, {total.get('GPU', 0):g} GPU"
    )
    if address is None and total.get("GPU") and "gpu" not in probe.stdout:
        problems.append(f"Ray sees a GPU that JAX cannot use: {CUDA_ADVICE}")
    return problems
