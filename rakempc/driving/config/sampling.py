"""Which of the `sampling` keys a point can use."""

from rakempc.conf.schema import IMPORTANCE, Config, SamplingConfig, TrafficConfig
from rakempc.platform.errors import Refusal


def settle_sampling(config: Config) -> dict[str, str | None]:
    """For each key that was set, why it is of no use here, or None. Another point may use it."""
    plain, is_tilted = SamplingConfig(), config.sampling.name == IMPORTANCE
    if is_tilted and (not isinstance(config.env, TrafficConfig) or config.env._target_):
        raise Refusal(
            f"sampling: importance needs a story, whose odds it can change, "
            f"and env={config.env.name} is not one"
        )
    changed = [
        f"sampling.{name}"
        for name, value in vars(config.sampling).items()
        if name != "name" and value != getattr(plain, name)
    ]
    if not is_tilted:
        config.sampling = plain
    return dict.fromkeys(changed, None if is_tilted else "needs sampling=importance")


def require_small_pilot(config: Config, episodes: int) -> None:
    if (pilot := config.sampling.pilot or 0) > episodes:
        raise Refusal(f"sampling.pilot: must be at most the {episodes} episodes, got {pilot}")
