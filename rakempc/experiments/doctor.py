"""Shows what this installation can do, and says what to fix."""

import importlib.util
import shutil

from rakempc.experiments.data.provenance import package_versions
from rakempc.platform.cards import other_maker
from rakempc.platform.cluster import connect
from rakempc.platform.compile_cache import cache_folder, heal, why_unusable
from rakempc.platform.devices import gpu_problem, jax_devices
from rakempc.platform.errors import Refusal

_LOW_DISK_BYTES = 2**30


def diagnose(address: str | None) -> list[str]:
    """Print the findings, and return the problems."""
    versions = package_versions(["highway-env"])
    print("versions:", ", ".join(f"{name} {v or 'missing'}" for name, v in versions.items()))
    if missing := [name for name, version in versions.items() if version is None]:
        return [f"install rakempc again with its dependencies; it lacks {', '.join(missing)}"]
    peers = "missing, so `bench` skips its peers (pip install casadi)"
    print("casadi:", "installed" if importlib.util.find_spec("casadi") else peers)
    devices, problem = jax_devices()
    print("JAX devices:", devices or "none")
    problems = [problem, _check_cache(), _check_ray(address)]
    if shutil.disk_usage(".").free < _LOW_DISK_BYTES:
        problems.append("under 1 GiB is free here; free some, or point `output` elsewhere")
    return [problem for problem in problems if problem]


def _check_cache() -> str | None:
    folder = cache_folder()
    if problem := why_unusable(folder):
        return f"{problem} or RAKEMPC_CACHE_DIR"
    removed = heal(folder)
    sizes = [entry.stat().st_size for entry in folder.glob("*-cache")]
    repaired = f", {removed} damaged ones removed" if removed else ""
    print(f"compile cache: {folder}, {len(sizes)} entries, {sum(sizes) / 2**20:.1f} MiB{repaired}")
    return None


def _check_ray(address: str | None) -> str | None:
    try:
        with connect(address):
            import ray

            total = ray.cluster_resources()
            nodes = sum(node["Alive"] for node in ray.nodes())
    except Refusal as refusal:
        return str(refusal)
    print(
        f"Ray ({address or 'private'}): {nodes} node(s), "
        f"{total.get('CPU', 0):g} CPU, {total.get('GPU', 0):g} GPU"
    )
    if address is not None or not total.get("GPU"):
        return None
    if maker := other_maker():
        print(f"GPU: {maker}'s, which rakempc does not use, so runs keep to the cores")
        return None
    problem = gpu_problem()
    return problem and f"runs keep to the cores, since {problem}"
