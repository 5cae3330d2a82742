"""The ego in the traffic of Eclipse SUMO, which needs the extra `sumo`."""

from importlib.util import find_spec


class SumoError(ValueError):
    """SUMO is missing, or cannot use what it was given."""


def require_sumo() -> None:
    if not all(map(find_spec, ("libsumo", "sumolib", "sumo"))):
        raise SumoError(
            "SUMO is not installed. Add the extra `sumo`: in rakempc's folder, run "
            'pip install ".[sumo]"'
        )
