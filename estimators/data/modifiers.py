"""The spline in which the effect may vary along a numeric effect modifier."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .small_cells import round_values_within

_KNOTS, _SHOWN = (0.1, 0.5, 0.9), np.linspace(0.05, 0.95, 10)


@dataclass(frozen=True)
class Modifier:
    """A natural cubic spline with three knots, or a line where the number has too few values for one."""

    variable: int
    centre: float
    scale: float
    knots: Floats
    shown: Floats  # the values at which the effect is reported

    @classmethod
    def of(cls, variable: int, sampled: Floats, min_cell: int | None) -> "Modifier":
        """Place the knots at quantiles of the `sampled` values."""
        values = sampled[~np.isnan(sampled)]
        centre, scale = float(values.mean()), float(values.std())
        knots = np.unique(np.quantile(values, _KNOTS, method="inverted_cdf") - centre) / scale
        # Rounded, so that a label quotes nobody's own value.
        decimals = 1 - int(np.floor(np.log10(scale)))
        shown = np.unique(np.quantile(values, _SHOWN, method="inverted_cdf").round(decimals))
        if min_cell:
            least = max(min_cell, int(_SHOWN[0] * len(values)))
            shown = round_values_within(values, least, len(_SHOWN))
        return cls(variable, centre, scale, knots, shown + 0.0)

    def basis(self, values: Floats) -> Floats:
        """Return values x basis functions, starting with 1 and the value. A missing value has zeros."""
        scaled = (values - self.centre) / self.scale
        functions = [np.ones_like(scaled), scaled]
        if len(self.knots) == len(_KNOTS):
            low, middle, high = np.maximum(scaled - self.knots[:, None], 0) ** 3
            spans = self.knots[2] - self.knots[:2]
            functions.append((low - high) / spans[0] - (middle - high) / spans[1])
        return np.where(np.isnan(values), 0.0, functions).T


def modifier_label(name: str, value: float) -> str:
    """Return the `group` of the rows that give the effect at one value of a modifier."""
    return f"{name}={value:.12g}"
