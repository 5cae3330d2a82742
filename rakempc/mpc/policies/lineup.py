"""The parts that a controller is made of."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rakempc.mpc.branch.relevance import MostRelevant
from rakempc.mpc.parts import Part
from rakempc.mpc.plan.arrival import Arrival
from rakempc.mpc.plan.comfort import Comfort
from rakempc.mpc.plan.driving import Driving
from rakempc.mpc.plan.limits import Limits
from rakempc.mpc.plan.vehicle import KinematicBicycle
from rakempc.mpc.predict.intent_predictor import IntentPredictor
from rakempc.mpc.predict.interface import Forecast, Futures, Hidden, Onsets, Tracks
from rakempc.solvers import Constraint

OUR_TERMS = Driving(), Comfort(), Limits(), Arrival()


class Given(NamedTuple):
    """Stands for a BatchPredictor, whose futures are an argument of the compiled program."""

    futures: int
    is_joint: bool
    has_onsets: bool = False
    hidden: int = 0

    @staticmethod
    def of(forecast: Forecast) -> "Given":
        futures, onsets, hidden = forecast
        more = onsets is not None, 0 if hidden is None else hidden.kind.shape[-1]
        return Given(futures.probability.shape[-1], futures.is_joint, *more)

    def blank(self, slots: int, steps: int) -> Forecast:
        shape, hidden = (slots, self.futures, steps), (self.hidden, steps)
        futures = Futures(Tracks(*np.zeros((5, *shape))), np.zeros(shape[self.is_joint : 2]))
        onsets = Onsets(*map(np.zeros, (shape[:2], shape, shape[:2])))
        sizes = np.zeros(self.hidden), np.zeros((self.hidden, 2))
        unseen = Hidden(*sizes, Tracks(*np.zeros((5, *hidden))), np.zeros(hidden))
        return Forecast(
            futures, onsets if self.has_onsets else None, unseen if self.hidden else None
        )


class Lineup(NamedTuple):
    predictor: Any  # a Part, or Given
    branching: Part
    vehicle: Part
    terms: tuple[Part, ...]

    @staticmethod
    def of(
        predictor: Any = None,
        branching: Any = None,
        vehicle: Any = None,
        terms: Mapping[str, Any] | None = None,
    ) -> "Lineup":
        """Ours stand in for those that are not given. `terms` are added to ours."""

        def part(key: str, given: Any, ours: type) -> Part:
            return Part(f"policy.{key}", ours() if given is None else given)

        named = [*((type(term).__name__, term) for term in OUR_TERMS), *(terms or {}).items()]
        lineup = Lineup(
            part("predictor", predictor, IntentPredictor),
            part("branching", branching, MostRelevant),
            part("vehicle", vehicle, KinematicBicycle),
            tuple(Part(f"policy.terms.{name}", term) for name, term in named),
        )
        lineup.predictor.require("predict", "predict_batch")
        lineup.branching.require("branch")
        for term in lineup.terms:
            if not term.has("penalty"):
                with term.blamed("penalty"):
                    Constraint(abs, penalty=getattr(term.instance, "penalty", None))  # checks it
        return lineup

    @property
    def parts(self) -> list[Part]:
        return [part for part in (*self[:3], *self.terms) if isinstance(part, Part)]

    @property
    def numbers(self) -> "Lineup":
        """Each part's, in its place."""
        three = (part.numbers if isinstance(part, Part) else [] for part in self[:3])
        return Lineup._make([*three, tuple(term.numbers for term in self.terms)])
