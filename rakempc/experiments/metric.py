"""What episodes are scored on, and which of that a summary leads with."""

from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

RATE, MEAN = "rate", "mean"
HIGHER, LOWER = "higher", "lower"
WORST = "worst"


@dataclass(frozen=True)
class Metric:
    """Plain data, which the manifest stores, so that a report runs no code that a folder names."""

    name: str  # and its column of `episodes/`
    kind: str = MEAN
    better: str | None = None
    # What an episode that failed to run counts as: a number, or the WORST that its env has seen.
    # With None it has no value.
    if_error: float | str | None = None
    unit: str = ""
    title: str = ""  # by default, the name
    digits: int | None = None  # after the point. By default, as many as its interval calls for
    is_rare: bool = False  # then a weighted rate is the plain mean of weight times event
    tail: tuple[str, float] | None = None  # it is that quantile of that other metric
    any_of: tuple[str, ...] = ()  # it has no column, and holds where one of these rates does
    function: str | None = None  # a user's
    least_if_error: str | None = None  # a config key, below whose value WORST is not taken

    @property
    def column(self) -> str:
        return self.tail[0] if self.tail else self.name

    @property
    def heading(self) -> str:
        return ", ".join(filter(None, [self.title or self.name, self.unit]))

    def punishes_errors(self, is_more_wanted: bool) -> bool:
        """Whether an episode that failed to run counts against one who wants more, or less."""
        is_flattering = self.kind == RATE and self.if_error == is_more_wanted
        wanted = HIGHER if is_more_wanted else LOWER
        return self.if_error is not None and self.better == wanted and not is_flattering

    def stored(self) -> dict[str, Any]:
        return asdict(self) | {"tail": self.tail and list(self.tail), "any_of": list(self.any_of)}

    @staticmethod
    def of(stored: dict[str, Any]) -> "Metric":
        """Raises a ValueError or a TypeError for a damaged record."""
        metric = Metric(**{f.name: stored[f.name] for f in fields(Metric) if f.name in stored})
        is_whole = (
            all(isinstance(text, str) for text in (metric.name, metric.unit, metric.title))
            and metric.kind in (RATE, MEAN)
            and metric.better in (HIGHER, LOWER, None)
            and (metric.if_error in (WORST, None) or isinstance(metric.if_error, int | float))
            and metric.digits in (None, *range(16))
            and not (metric.function and (metric.tail or metric.any_of))
        )
        if not is_whole:
            raise ValueError(f"{stored} is no metric")
        return metric


class Contest(NamedTuple):
    """A column of the verdict. The number goes into the words, in place of `{}`."""

    metric: str
    title: str
    lead: str  # for the one that is ahead
    alone: str  # for a point that has no rival


class Outline(NamedTuple):
    """Where a domain's metrics are shown. A user's own are added to each list."""

    verdict: tuple[Contest, ...]
    paired: tuple[str, ...]  # what `statistics.paired` compares by default
    terminal: tuple[str, ...]
    table: tuple[str, ...]  # of every point, in the report
    only_if_seen: tuple[str, ...]  # a column of zeros would only be noise
    goal: str  # of a search that names none
    errors: str  # a sentence on how an episode counts that failed to run
    events: str = "with it"  # under importance sampling: the episodes with the table's first metric
    caveats: tuple[tuple[str, str], ...] = ()  # rates that the verdict names if seen, with words
    leader: str | None = None  # the policy that meets each of the rest. Else the first does
    settings: tuple[str, ...] = ()  # swept keys in which two policies must agree to be compared
    # What earlier versions maximized instead of the goal, and minimized too if there was no limit.
    former_goal: tuple[str, str] | None = None


def contest_of(metric: Metric) -> Contest:
    """Where neither way is better, the higher one leads."""
    is_lower, title = metric.better == LOWER, metric.title or metric.name
    unit = f" {metric.unit}" if metric.unit else ""
    lead = f"{{}}{unit} {'lower' if is_lower else 'higher'}"
    if metric.kind == RATE:
        lead = f"{{}} points {'less' if is_lower else 'more'} often"
    return Contest(metric.name, title, lead, f"{{}}{unit}")


# Every domain has these.
ERROR = Metric("error", RATE, LOWER, 1, title="errors", is_rare=True)
OF_THE_SOLVER = (
    Metric("solver_failures", better=LOWER, title="failed solves per episode", digits=2),
    Metric("fallbacks", better=LOWER, title="fallbacks per episode", digits=2),
    Metric("deadline_misses", better=LOWER, title="late steps per episode", digits=2),
)
