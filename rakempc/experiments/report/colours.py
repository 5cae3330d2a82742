"""Each point's colour, which is the same in every figure, in the viewer and in a still."""

from itertools import chain, cycle

from rakempc.experiments.data.results import Run

# None is near the orange and the red of other road users.
_OF_POLICIES = {
    "tree": "#1f6fb2",
    "guarded": "#7a3fb0",
    "nominal": "#12876f",
    "robust": "#7d5a3c",
    "cvar": "#17a2c4",
    "nested_cvar": "#1b2f78",
    "idm": "#77831a",
}
_SPARE = ("#c957b8", "#3d4752", "#58a33a", "#8f8fe0", "#a8862e", "#0c4f43", "#55204f", "#8a9aa8")


def colours_of(run: Run) -> dict[str, str]:
    """By point. Its counterparts in other envs share it, as do the settings along one frontier.
    The first point of each of our policies has that policy's colour in every run."""
    curves = run.domain.curves_of(run)
    series = {point: curves.get(point) or run.short(point) for point in run.points}
    found: dict[str, str] = {}
    for point, name in series.items():
        own = _OF_POLICIES.get(run.points[point]["config"]["policy"]["name"])
        if own and own not in found.values():
            found.setdefault(name, own)
    every = [*_OF_POLICIES.values(), *_SPARE]
    free = chain([colour for colour in every if colour not in found.values()], cycle(every))
    return {
        point: found.get(name) or found.setdefault(name, next(free))
        for point, name in series.items()
    }


def told_apart(colours: list[str]) -> list[str]:
    """For two episodes side by side, which may be of one frontier."""
    second = next(colour for colour in _SPARE if colour != colours[0])
    return [colours[0], second] if len(set(colours)) < len(colours) else colours
