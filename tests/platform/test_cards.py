"""What is said of a GPU that cannot be used, and a driver that leaves the card alone."""

import sys

import pytest
from helpers import rakempc
from ray._private import accelerators

from rakempc.platform import cards

# JAX finds its plugins by these names, and only logs what their start raises.
PLUGIN = """
import jax
def initialize():
    print("the plugin starts for", jax.config.jax_platforms)
    raise RuntimeError("cuInit failed: CUDA_ERROR_SYSTEM_DRIVER_MISMATCH")
"""
ACTOR = """
from rakempc.platform.devices import Share, UnusableGpu, describe_device
Share(1).confine()
try:
    describe_device()
except UnusableGpu as error:
    print("said:", error)
"""
DRIVER = """
import jax, rakempc
from jax._src.xla_bridge import backends_are_initialized

class Prying:
    def __init__(self):
        print("the part is tried on", jax.config.jax_platforms, jax.numpy.zeros(1).device.platform)
        raise RuntimeError

more = {"tune": {"space": {"policy.weights.speed": "interval(1,2)"}}}
for command, keys in ((rakempc.run, {}), (rakempc.tune, more)):
    try:
        command({"policy": {"predictor": {"_target_": Prying}}} | keys)
    except rakempc.Refusal as refusal:
        print(refusal, "and then", jax.config.jax_platforms, backends_are_initialized())
"""


@pytest.fixture
def with_plugin(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "xla_cuda12.py").write_text(PLUGIN)
    (tmp_path / "jax_cuda12_plugin.py").touch()
    return {"program": [sys.executable], "cwd": tmp_path}


def test_the_real_error_is_not_hidden_behind_advice(with_plugin):
    said = rakempc("-c", ACTOR, **with_plugin).splitlines()[-1]
    assert said.endswith("cuInit failed: CUDA_ERROR_SYSTEM_DRIVER_MISMATCH")
    assert "`cuda13`" in rakempc("-c", ACTOR, program=[sys.executable])


@pytest.mark.parametrize("maker", ["AMD", "Apple", "Intel"])
def test_other_makers_cards_are_not_told_to_install_cuda(maker, monkeypatch):
    manager = getattr(accelerators, f"{maker}GPUAcceleratorManager")
    monkeypatch.setattr(accelerators, "get_accelerator_manager_for_resource", lambda _: manager)
    assert cards.why_no_gpu(None) == f"it is {maker}'s, and rakempc runs only on NVIDIA's"


@pytest.mark.slow
def test_a_driver_in_python_stays_off_the_card_and_leaves_it_to_its_caller(with_plugin):
    output = rakempc("-c", DRIVER, **with_plugin)
    assert "the plugin starts for cpu" in output
    tries = [line for line in output.splitlines() if line.startswith("the part is tried")]
    assert tries == ["the part is tried on cpu cpu"] * 4  # a search tries three of its values
    assert output.count("and then None False") == 2
