"""The kinds of problem that an experiment can be about.

Each is a package of that name, with a `domain.DOMAIN` and a `config.rules.RULES`. They build on
`experiments`, which finds them here by name and so never imports one.
"""

from __future__ import annotations

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rakempc.experiments.config.rules import Rules
    from rakempc.experiments.domain import Domain

DRIVING, GYM = "driving", "gym"
NAMES = (DRIVING, GYM)  # an env belongs to the first that claims it
DEFAULT = DRIVING  # of a config or a run folder that names none


def named(name: str | None) -> Domain:
    return resolve_name(f"rakempc.{name or DEFAULT}.domain:DOMAIN")


def rules_of(name: str | None) -> Rules:
    """Apart from the Domain, so that a mistake in a config shows before anything heavy loads."""
    return resolve_name(f"rakempc.{name or DEFAULT}.config.rules:RULES")
