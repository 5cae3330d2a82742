"""The traffic signs that we obey, by their numbers. Countries that are not named borrow these."""

import math
from typing import NamedTuple

from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import Element

# Germany and its zones, the USA, Spain, France, Argentina, Belgium, Croatia, Russia and
# Greece, whose letter is a rho.
_SPEED_SIGNS = {"274", "274.1", "R2-1", "r301", "B14", "R15", "C43", "B31", "3.24", "\u03a1-32"}
# Germany, the USA and Spain.
STOP_SIGNS = {"206", "R1-1", "R1-3", "r2"}
_GIVE_WAY = {"205", "R1-2", "r1"} | STOP_SIGNS
_PRIORITY = {"301", "306", "r3"}


class Sign(NamedTuple):
    speed_limit: float
    priority: float  # at the end of its lanelet

    @staticmethod
    def of(sign: Element) -> "Sign":
        limits, names = [math.inf], set()
        for part in sign.iterchildren("trafficSignElement"):
            names.add(name := part.findtext("trafficSignID", "").strip())
            if name in _SPEED_SIGNS and part.find("additionalValue") is not None:
                limits.append(elements.field(part, "additionalValue"))
        return Sign(min(limits), -1 if names & _GIVE_WAY else 1 if names & _PRIORITY else 0)
