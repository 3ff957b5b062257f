"""Every quantity that is a ratio of mean scores, declared once.

The scores that are summed, the table's rows, their intervals and the bootstrap all follow from `declare`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple

from .scales import (
    BOUND,
    COMPLIER_SHARE,
    DIFFERENCE,
    DURATION,
    FALLING,
    HAZARD,
    LOG_RATIO,
    RATIO,
    RECIPROCAL,
    RISING,
    SHARE,
    SLOPE,
    Scale,
)


class Component(NamedTuple):
    """The doubly robust score for `up` times mean(up) plus `down` times mean(down).

    Here mean(z) is the mean of 1{A = treatment} Y if the instrument were set to z. The outcome Y is 1, or
    1{T > t}, or the time free of events up to t, or whether the event of interest has occurred by t, or
    whether treatment has started by t. If `up` and `down` are both 0, it is the plain mean of Y.
    A model of the effect has outcomes of its own, which are listed in `MODELLED`.
    """

    outcome: str
    treatment: int | None  # None stands for either treatment.
    up: int
    down: int

    @property
    def is_plain_mean(self) -> bool:
        return self.up == self.down == 0


@dataclass(frozen=True)
class Score:
    """A linear combination of components. Scores can be added, subtracted and multiplied by a number."""

    coefficients: Mapping[Component, float]

    @classmethod
    def of(cls, component: Component) -> "Score":
        return cls({component: 1})

    def __add__(self, other: "Score") -> "Score":
        summed = {
            component: self.coefficients.get(component, 0) + other.coefficients.get(component, 0)
            for component in {**self.coefficients, **other.coefficients}
        }
        return Score({component: coefficient for component, coefficient in summed.items() if coefficient})

    def __rmul__(self, factor: float) -> "Score":
        return Score({component: factor * value for component, value in self.coefficients.items()})

    def __sub__(self, other: "Score") -> "Score":
        return self + -1 * other


COHORT_SIZE, COMPLIANCE = Component("one", None, 1, 0), Component("one", 1, 1, -1)
EVERYONE = Score.of(COHORT_SIZE)
# The mean of Q is the share of compliers.
Q = Score.of(COMPLIANCE)
ALWAYS_TAKERS = Score.of(Component("one", 1, 0, 1))
NEVER_TAKERS = EVERYONE - Q - ALWAYS_TAKERS
# Divided by mean Q, these give the compliers' survival, restricted mean survival time and cumulative
# incidence, with treatment (1) and without it (0). The manual's N is N1 - N0.
N1, N0 = Score.of(Component("survival", 1, 1, -1)), Score.of(Component("survival", 0, -1, 1))
AREA1, AREA0 = Score.of(Component("area", 1, 1, -1)), Score.of(Component("area", 0, -1, 1))
F1, F0 = Score.of(Component("incidence", 1, 1, -1)), Score.of(Component("incidence", 0, -1, 1))
# These are for the designs that do not tell the treated from the untreated at baseline.
N, AREA, F = (Score.of(Component(outcome, None, 1, -1)) for outcome in ("survival", "area", "incidence"))
# The mean of Q(t) is the share whom the instrument moves to start treatment by t.
Q_STARTED = Score.of(Component("started", None, 1, -1))

# The scores that a model of the effect gives. Its curves and their areas are ratios to "followed", its
# cumulative hazard difference is one to "at risk", and its first stage is "separation" over "spread".
MODELLED = {
    name: Component(name, None, 0, 0)
    for name in (
        *("treated", "untreated", "area_treated", "area_untreated", "followed"),
        *("hazard_difference", "at risk", "separation", "spread"),
    )
}
_WITHOUT_TIME = ("one", "separation", "spread")

Logarithm = Literal["risk", "cumulative hazard"]


class Ratio(NamedTuple):
    numerator: Score
    denominator: Score


@dataclass(frozen=True)
class Quantity:
    """The mean of one score over the mean of another, which a second ratio may multiply or be taken from."""

    name: str
    label: str
    numerator: Score
    denominator: Score
    scale: Scale
    banded: bool = False  # whether it has a simultaneous confidence band
    robust: bool = False  # whether it has an Anderson-Rubin confidence set
    multiplied_by: Ratio | None = None
    minus: Ratio | None = None
    # If this is set, the second ratio is a risk, and what multiplies is the slope of this logarithm there.
    # With `minus`, both ratios are risks, and it is their logarithms that are subtracted.
    logarithm_of: Logarithm | None = None

    @cached_property
    def components(self) -> list[Component]:
        scores = (self.numerator, self.denominator, *(self.multiplied_by or ()), *(self.minus or ()))
        return [component for score in scores for component in score.coefficients]

    @property
    def is_one_without_effect(self) -> bool:
        """Whether it is a ratio that is 1 just when the difference in risk is 0."""
        return self.name in ("risk_ratio", "cumulative_hazard_ratio")

    @property
    def is_of_compliers(self) -> bool:
        return self.denominator in (Q, Q_STARTED)

    @property
    def is_of_noncompliers(self) -> bool:
        """Whether it describes the always-takers alone, or the never-takers alone."""
        return any(score in (self.numerator, self.denominator) for score in (ALWAYS_TAKERS, NEVER_TAKERS))

    @property
    def varies_with_time(self) -> bool:
        return any(component.outcome not in _WITHOUT_TIME for component in self.components)


def _risks(competing: bool) -> tuple[Score, Score]:
    """Return the scores of the compliers' risk with treatment and without it."""
    return (F1, F0) if competing else (Q - N1, Q - N0)


def _of_compliers(competing: bool, uses_instrument: bool) -> Iterator[Quantity]:
    """Yield the compliers' two curves, and all that compares them."""
    effect = partial(Quantity, robust=uses_instrument)
    yield effect("survival_difference", "Free of every event", N1 - N0, Q, DIFFERENCE, banded=True)
    yield effect("survival_treated", "With treatment", N1, Q, FALLING)
    yield effect("survival_untreated", "Without", N0, Q, FALLING)
    if uses_instrument:
        yield Quantity("itt", "Intent to treat", N1 - N0, EVERYONE, DIFFERENCE)
    yield effect("rmst_difference", "Restricted mean", AREA1 - AREA0, Q, DURATION)
    if competing:
        yield effect("incidence_difference", "Incidence", F1 - F0, Q, DIFFERENCE, banded=True)
        yield effect("incidence_treated", "With treatment", F1, Q, RISING)
        yield effect("incidence_untreated", "Without", F0, Q, RISING)
        if uses_instrument:
            yield Quantity("incidence_itt", "Intent to treat", F1 - F0, EVERYONE, DIFFERENCE)

    risk1, risk0 = _risks(competing)
    yield Quantity("risk_ratio", "Risk ratio", risk1, risk0, RATIO, robust=True)
    yield Quantity("number_needed", "Number needed to treat", risk0 - risk1, Q, RECIPROCAL)
    areas = Ratio(AREA0, AREA1)
    yield Quantity("average_hazard_ratio", "Average hazard ratio", risk1, risk0, RATIO, multiplied_by=areas)


def declare(competing: bool, uses_instrument: bool, encouraged: float | None) -> Iterator[Quantity]:
    """Yield the quantities in the table's order. `encouraged` is the share in arm 1, if there are arms."""
    yield from _of_compliers(competing, uses_instrument)
    if not uses_instrument:
        return
    yield Quantity("complier_share", "Compliers", Q, EVERYONE, COMPLIER_SHARE)
    yield Quantity("always_taker_share", "Always-takers", ALWAYS_TAKERS, EVERYONE, SHARE)
    yield Quantity("never_taker_share", "Never-takers", NEVER_TAKERS, EVERYONE, SHARE)
    yield from _beyond_compliers("incidence" if competing else "survival", encouraged)


def _beyond_compliers(
    outcome: Literal["survival", "incidence"], encouraged: float | None
) -> Iterator[Quantity]:
    treated, untreated = (F1, F0) if outcome == "incidence" else (N1, N0)
    curve = RISING if outcome == "incidence" else FALLING
    never, always = Score.of(Component(outcome, 0, 1, 0)), Score.of(Component(outcome, 1, 0, 1))
    yield Quantity(f"never_taker_{outcome}", "Never-takers", never, NEVER_TAKERS, curve)
    yield Quantity(f"always_taker_{outcome}", "Always-takers", always, ALWAYS_TAKERS, curve)
    # Manski's bounds. Nothing is known of never-takers with treatment, or of always-takers without it, so
    # each is set to 0 and to 1.
    known = treated - untreated - never + always
    yield Quantity("population_lower", "Everyone, at least", known - ALWAYS_TAKERS, EVERYONE, BOUND)
    yield Quantity("population_upper", "Everyone, at most", known + NEVER_TAKERS, EVERYONE, BOUND)
    if encouraged is None:
        return
    # The two comparisons differ in the shares of the compliers whom they count as treated and as untreated.
    for name, label, as_treated, as_untreated in (
        ("as_treated_difference", "As treated", encouraged, 1 - encouraged),
        ("per_protocol_difference", "Per protocol", 1.0, 1.0),
    ):
        among_treated = Ratio(as_treated * treated + always, as_treated * Q + ALWAYS_TAKERS)
        among_untreated = Ratio(as_untreated * untreated + never, as_untreated * Q + NEVER_TAKERS)
        yield Quantity(name, label, *among_treated, DIFFERENCE, minus=among_untreated)


def _differences(competing: bool, moved: Score, has_arms: bool) -> Iterator[Quantity]:
    """Yield the effects that need no curve for the treated or the untreated. `moved` is their denominator."""
    effect = partial(Quantity, denominator=moved, robust=True)
    yield effect("survival_difference", "Free of every event", N, scale=DIFFERENCE, banded=True)
    if has_arms:
        yield Quantity("itt", "Intent to treat", N, EVERYONE, DIFFERENCE)
    yield effect("rmst_difference", "Restricted mean", AREA, scale=DURATION)
    if competing:
        yield effect("incidence_difference", "Incidence", F, scale=DIFFERENCE, banded=True)
        if has_arms:
            yield Quantity("incidence_itt", "Intent to treat", F, EVERYONE, DIFFERENCE)


def declare_late_start(competing: bool) -> Iterator[Quantity]:
    """Yield the quantities for a treatment that begins during follow-up."""
    yield from _differences(competing, Q_STARTED, has_arms=True)
    yield Quantity(
        "number_needed", "Number needed to treat", -1 * F if competing else N, Q_STARTED, RECIPROCAL
    )
    yield Quantity("complier_share", "Compliers", Q_STARTED, EVERYONE, COMPLIER_SHARE)


def declare_partially_linear(
    competing: bool, has_arms: bool, is_dose: bool, first_stage_unit: float
) -> Iterator[Quantity]:
    """Yield the quantities of the partially linear score, in which N is r y, Q is r a and `EVERYONE` is r^2.

    `first_stage_unit` turns mean Q / mean r^2 into units of the treatment for each unit of the instrument.
    """
    if is_dose:
        yield from _differences(competing, Q, has_arms)
        yield from _ratios_to_first_order(competing)
    else:
        yield from (
            each for each in _of_compliers(competing, True) if has_arms or each.denominator != EVERYONE
        )
        risk1, risk0 = _risks(competing)
        yield Quantity(
            "cumulative_hazard_ratio",
            "Cumulative hazard ratio",
            risk1,
            Q,
            LOG_RATIO,
            minus=Ratio(risk0, Q),
            logarithm_of="cumulative hazard",
        )
    yield Quantity("first_stage", "First stage", first_stage_unit * Q, EVERYONE, SLOPE)


def _ratios_to_first_order(competing: bool) -> Iterator[Quantity]:
    """A dose has no curves with and without treatment, so its ratios are about the whole cohort's risk."""
    subjects, survival, incidence = (
        Score.of(Component(outcome, None, 0, 0)) for outcome in ("one", "survival", "incidence")
    )
    risk_difference, risk = (F, incidence) if competing else (-1 * N, subjects - survival)
    ratio = partial(
        Quantity,
        numerator=risk_difference,
        denominator=Q,
        scale=LOG_RATIO,
        robust=True,
        multiplied_by=Ratio(risk, subjects),
    )
    yield ratio("risk_ratio", "Risk ratio", logarithm_of="risk")
    yield ratio("cumulative_hazard_ratio", "Cumulative hazard ratio", logarithm_of="cumulative hazard")


def declare_modelled(
    competing: bool, is_additive: bool, has_itt: bool, first_stage_unit: float
) -> Iterator[Quantity]:
    """Yield the quantities of a model of the effect. With competing events it gives no risks."""
    treated, untreated, area1, area0, followed, hazard, at_risk, separation, spread = map(
        Score.of, MODELLED.values()
    )
    if not competing:
        yield Quantity(
            "survival_difference", "Free of every event", treated - untreated, followed, DIFFERENCE, True
        )
        yield Quantity("survival_treated", "With treatment", treated, followed, FALLING)
        yield Quantity("survival_untreated", "Without", untreated, followed, FALLING)
        yield Quantity("rmst_difference", "Restricted mean", area1 - area0, followed, DURATION)
        risk1, risk0 = followed - treated, followed - untreated
        yield Quantity("risk_ratio", "Risk ratio", risk1, risk0, RATIO)
        yield Quantity("number_needed", "Number needed to treat", risk0 - risk1, followed, RECIPROCAL)
        yield Quantity(
            "average_hazard_ratio",
            "Average hazard ratio",
            risk1,
            risk0,
            RATIO,
            multiplied_by=Ratio(area0, area1),
        )
    if is_additive:
        yield Quantity(
            "cumulative_hazard_difference", "Cumulative hazard", hazard, at_risk, HAZARD, banded=True
        )
    if is_additive and not competing:
        second = Ratio(risk0, followed)
        yield Quantity(
            "cumulative_hazard_ratio",
            "Cumulative hazard ratio",
            risk1,
            followed,
            LOG_RATIO,
            minus=second,
            logarithm_of="cumulative hazard",
        )
    if has_itt:
        name, score = ("incidence_itt", F) if competing else ("itt", N)
        yield Quantity(name, "Intent to treat", score, EVERYONE, DIFFERENCE)
    yield Quantity("first_stage", "First stage", first_stage_unit * separation, spread, SLOPE)


# Look here only for what does not depend on the design: a quantity's label, and whether it is a curve, a
# reciprocal or has a band.
QUANTITIES = {each.name: each for each in (*declare(True, True, 0.5), *declare(False, True, 0.5))}
QUANTITIES |= {
    each.name: each
    for each in (*declare_partially_linear(True, True, True, 1.0), *declare_modelled(True, True, True, 1.0))
    if each.name not in QUANTITIES
}


class Headline(NamedTuple):
    """The names of the quantities that describe the event of interest."""

    difference: str
    treated: str
    untreated: str
    itt: str


_SURVIVAL = Headline("survival_difference", "survival_treated", "survival_untreated", "itt")
_INCIDENCE = Headline("incidence_difference", "incidence_treated", "incidence_untreated", "incidence_itt")
_HAZARD = _INCIDENCE._replace(difference="cumulative_hazard_difference")
EFFECTS = [each.difference for each in (_SURVIVAL, _INCIDENCE, _HAZARD)]


def headline_of(competing: bool, models_the_effect: bool) -> Headline:
    return (_HAZARD if models_the_effect else _INCIDENCE) if competing else _SURVIVAL
