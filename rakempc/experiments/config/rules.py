"""What a domain asks of a config, beyond what every run does."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

Unused = dict[str, str | None]  # for each key that was set, why a point has no use for it, or None


class Rules:
    """They ask nothing, unless overridden. Each `config` is of the domain's own schema."""

    def settle(self, config: Any, given: Collection[str], config_dir: Path | None) -> Unused:
        """Refuses a bad config, and puts a good one in the form that is stored. A key is refused
        only if no point of its sweep has a use for it."""
        return {}

    def check_episodes(self, config: Any, episodes: int) -> None:
        """Once it is known how many the point has."""

    def files(self, config: Any) -> list[Path]:
        """If the env is made of files, the one for each episode."""
        return []

    def inputs(self, config: Any) -> list[str]:
        """The files that all its episodes read, other than those that an option names."""
        return []

    def marks(self, config: Any) -> list[str]:
        """Words that the point's name must hold."""
        return []

    def targets(self, config: Any) -> list[str | None]:
        """The user's classes and functions, other than the env, the policy and the metrics."""
        return []

    def has_effect(self, key: str, config: Any, searched: list[str]) -> bool:
        """So that one space can serve several policies, and none spends its trials on nothing."""
        return True

    def taker_of(self, key: str, config: Any) -> str:
        """The dotted name of the class or function that takes this option."""
        return config.policy._target_
