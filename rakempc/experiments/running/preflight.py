"""Tries what the configs name before any actor starts: the domain's part, and a user's metrics."""

from contextlib import closing, suppress
from typing import Any

from rakempc import domains
from rakempc.conf.schema import MetricConfig
from rakempc.experiments.config import targets
from rakempc.experiments.config.points import Point
from rakempc.experiments.data.manifest import Additions, extended, labels_of
from rakempc.experiments.data.schemas import Columns, table_of
from rakempc.experiments.domain import Domain
from rakempc.experiments.episodes.loop import Hooks
from rakempc.experiments.episodes.user_metrics import Steps, UnknownColumn, episodes_in, value_of
from rakempc.experiments.metric import HIGHER, MEAN, RATE, WORST, Metric
from rakempc.experiments.running.chunk import Chunk
from rakempc.platform.errors import Refusal

_TRIAL_EPISODES, _TRIAL_STEPS = 3, 2000
_TAKEN = ("env", "policy", "tree", "solver", "sampling", "max_steps")  # by swept keys


def preflight(points: list[Point]) -> Additions:
    domain, wanted = domains.named(points[0].config.domain), points[0].config.metrics
    additions = Additions((), domain.check(points))
    for name, config in wanted.items():
        _require_free(name, domain)
        targets.require(f"metrics.{name}", config._target_, None)
    is_open = any(config.kind is None for config in wanted.values())
    trial = _trial_episodes(domain, points[0], additions) if is_open else []
    return additions._replace(metrics=[_metric(name, wanted[name], trial) for name in wanted])


def _require_free(name: str, domain: Domain) -> None:
    taken = {own.casefold() for own in (*domain.episodes.names, *domain.metrics, *_TAKEN)}
    if name.casefold() in taken or name.startswith("_"):
        raise Refusal(f"metrics.{name}: that name is taken by a column of ours; choose another")


def _metric(name: str, config: MetricConfig, trial: list[Steps]) -> Metric:
    kind, if_error = config.kind or _kind_of(name, str(config._target_), trial), config.if_error
    if kind == RATE and if_error not in (None, 0, 1):
        raise Refusal(f"metrics.{name}.if_error: must be 0 or 1 for a rate, got {if_error}")
    worst = WORST if kind == MEAN else float(config.better != HIGHER)
    counted = if_error if if_error is not None else worst if config.better else None
    return Metric(name, kind, config.better, counted, config.unit, function=config._target_)


def _kind_of(name: str, function: str, trial: list[Steps]) -> str:
    """By what the function returns. It may fail on some episodes, but not on all."""
    values, errors = list[Any](), list[Exception]()
    for steps in trial:
        try:
            values.append(value_of(function, steps))
        except UnknownColumn as error:
            raise Refusal(f"metrics.{name}: {error}") from None
        except Exception as error:  # the user's code
            errors.append(error)
    if not values:
        cause = targets.cause_of(errors[0]) if errors else "its env could not be stepped"
        raise Refusal(
            f"metrics.{name}: {function} fails on a trial with a stand-in policy: {cause}. "
            f"If it suits the real episodes, skip the trial with metrics.{name}.kind=mean or rate"
        )
    kinds = {type(value) for value in values if value is not None}
    return RATE if kinds == {bool} else MEAN


def _trial_episodes(domain: Domain, point: Point, additions: Additions) -> list[Steps]:
    manifest = extended(None, [point := _first_few(point)], additions)
    labels, schema, found = labels_of(manifest, point.name), Columns.of(manifest).steps, []
    for k, seed in enumerate(seed for seeds in point.seeds for seed in seeds):
        with suppress(Exception):  # that episode's row will say why
            files = [(path, domain.read_file(path)) for path in point.files[k : k + 1]]
            chunk = Chunk(point.config, [seed], labels, files, is_kept=False)
            with closing(domain.make_envs(chunk)) as envs:
                loop = domain.begin(chunk, envs, domain.stand_in(envs), Hooks())
                while loop.active.any() and len(loop.rows) < _TRIAL_STEPS:
                    loop.ask()
                    loop.step(1)
                steps = table_of(schema, len(loop.rows), labels | loop.outcome().steps)
            found += episodes_in(steps, [len(steps)])
    return found


def _first_few(point: Point) -> Point:
    seeds = [point.seeds[0][:_TRIAL_EPISODES]] if point.seeds else [range(_TRIAL_EPISODES)]
    return Point(point.name, point.config, point.swept, seeds, point.files[:_TRIAL_EPISODES])
