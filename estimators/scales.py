"""The scales of the quantities. A scale says how an interval is formed, and which values are possible."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

# The options import this module, and `ivsurv --help` must not wait for NumPy.
if TYPE_CHECKING:
    from .arrays import Floats


@dataclass(frozen=True)
class Scale:
    name: str
    # The least and the greatest true value. Those of a duration are in multiples of the time.
    possible: tuple[float, float] = (-math.inf, math.inf)
    # A "logarithmic" interval is symmetric about the logarithm. A pair of "bounds" has one interval for both.
    interval: Literal["symmetric", "logarithmic", "bounds"] = "symmetric"
    # What is estimated, if the table reports its exponential or its reciprocal.
    estimated_as: Literal["itself", "logarithm", "reciprocal"] = "itself"
    # The units, which say how much one event can change it. For a ratio or a slope that is not fixed.
    units: Literal["probability", "time", "ratio", "the columns'"] = "probability"
    trend: Literal["falling", "rising"] | None = None  # of a curve over time
    has_p_value: bool = False
    # `min_cell` rounds the distance from this value, which is the one that no subject has moved.
    origin: float = 0.0

    def possible_range(self, times: Floats) -> tuple[Floats | float, Floats | float]:
        unit = times if self.units == "time" else 1.0
        return self.possible[0] * unit, self.possible[1] * unit

    def squared_size_of_an_event(self, times: Floats) -> Floats | float | None:
        """An event at a random time before t takes t / sqrt(3) from a duration, in root mean square."""
        sizes: dict[str, Floats | float] = {"probability": 1.0, "time": times**2 / 3}
        return sizes.get(self.units)


DIFFERENCE = Scale("difference", (-1, 1), has_p_value=True)
DURATION = Scale("duration", (-1, 1), units="time", has_p_value=True)
HAZARD = Scale("difference in cumulative hazard", has_p_value=True)
FALLING = Scale("falling curve", trend="falling", origin=1.0)
RISING = Scale("rising curve", trend="rising")
SHARE = Scale("share", (0, 1))
COMPLIER_SHARE = Scale("share of compliers", (0, 1), origin=1.0)
RATIO = Scale("ratio", interval="logarithmic", units="ratio")
LOG_RATIO = Scale("log ratio", interval="logarithmic", estimated_as="logarithm", units="ratio")
RECIPROCAL = Scale("reciprocal", (-1, 1), estimated_as="reciprocal")
BOUND = Scale("bound", (-1, 1), interval="bounds")
SLOPE = Scale("slope", units="the columns'")
