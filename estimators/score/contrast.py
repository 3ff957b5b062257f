"""Step 2 of the score: contrast two values of the instrument, called up and down.

    N(t) = m(up)  - m(down)  + w (D(t) - m(Z))        m(z) = pi(z) S[t](z, 1) + (1 - pi(z)) S[t](z, 0)
    Q    = pi(up) - pi(down) + w (A - pi(Z))          w = rho(up) - rho(down)

So the score of each half, up and down, is rho D(t) plus a linear combination of outcome regressions. A design
works out the coefficients once, and they serve for every outcome and time.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Flags, Floats
from ..nuisance.predictions import Cell
from ..quantities import COHORT_SIZE, Component


class RegressionPoint(NamedTuple):
    """A value z of the instrument, and the coefficient of m(z) in each half of the score."""

    instrument: Floats | float
    up: Floats | float
    down: Floats | float


class RegressionTerm(NamedTuple):
    """A cell (z, a), and the coefficient of the regression S[t](z, a) in each half, for each pattern."""

    cell: Cell
    up: Floats | float
    down: Floats | float


def regression_terms(
    points: Iterable[RegressionPoint], treatment_probability: Callable[[Floats | float], Floats]
) -> list[RegressionTerm]:
    """Expand each m(z) over the two treatments. A treatment that nobody would take at z is left out."""
    terms = []
    for point in points:
        pi = treatment_probability(point.instrument)
        for treatment, probability in ((1.0, pi), (0.0, 1 - pi)):
            if probability.any():
                cell = Cell(point.instrument, treatment)
                terms.append(RegressionTerm(cell, point.up * probability, point.down * probability))
    return terms


@dataclass(frozen=True)
class Contrast:
    """The coefficients of one estimator's score. Every array has an entry for each pattern."""

    up: Floats  # rho(up), the coefficient of D in that half
    down: Floats
    terms: list[RegressionTerm]
    treatment: Floats
    cohort_size: Floats  # the score whose mean is the size of the whole cohort
    is_bounded: Flags  # whether a bound changed rho
    instrument_residual: Floats | None = None  # r, if the score is yet to be centred and multiplied by it

    @property
    def instrument_weight(self) -> Floats:
        """The weight w, which is the coefficient of D in N."""
        return self.up - self.down

    def coefficients(self, component: Component) -> tuple[Floats, dict[int, Floats | float]]:
        """Return the coefficient of D in a component's score, and that of each of the `terms` in it."""
        of_pseudo_outcome = component.up * self.up + component.down * self.down
        if component.treatment is not None:
            of_pseudo_outcome[self.treatment != component.treatment] = 0
        return of_pseudo_outcome, {
            index: component.up * term.up + component.down * term.down
            for index, term in enumerate(self.terms)
            if component.treatment in (None, term.cell.treatment)
        }

    def share_score(self, component: Component) -> Floats:
        """Return the score of a component whose outcome is 1, such as Q. D and the regressions are then 1."""
        if component == COHORT_SIZE:
            return self.cohort_size
        of_pseudo_outcome, of_terms = self.coefficients(component)
        return of_pseudo_outcome + sum(of_terms.values())
