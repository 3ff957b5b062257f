"""The heading or the sentence that opens each later section of the report."""

import math

import numpy as np

from ivsurv.estimators.diagnostics import Limits
from ivsurv.estimators.settings import REFUTED

from . import text
from .findings import points_range, weighting
from .reading import NEGLIGIBLE, Reading


def heading_of_measures(reading: Reading) -> str:
    has = {
        "curves": bool(reading.curves),
        "intent to treat": not reading.rows(reading.headline.itt).empty,
        "share moved to start": reading.words.group_grows,
        "restricted mean": not reading.is_of_hazards,
        "cumulative hazard": reading.main.effect_model == "additive",
    }
    return text.capitalised(text.listed([name for name, is_there in has.items() if is_there]))


def subgroups(reading: Reading) -> str:
    if (test := reading.at_headline_time("subgroup_heterogeneity")) is None:
        return ""
    when = reading.when(test.name)
    if not text.is_known(test["p_value"]):
        return f"At {when} too few subgroups have an estimate to test whether they differ."
    sentence = (
        f"The test that the effect at {when} is the same in each subgroup gives "
        f"{text.p_is(test['p_value'])} ({test['note']})."
    )
    if any(map(reading.is_weak, reading.subgroups)):
        sentence += " The instrument is weak in a subgroup, so the test can mislead."
    return sentence


def modifiers(reading: Reading) -> str:
    tests = {name: reading.at_headline_time("modifier_heterogeneity", name) for name in reading.modifiers}
    found = [
        f"{text.p_is(test['p_value']) if text.is_known(test['p_value']) else 'no answer'} for "
        f"{reading.labels.column(name)}"
        for name, test in tests.items()
        if test is not None
    ]
    if not found:
        return ""
    sentence = f"The test that the effect {reading.moment} is the same throughout gives {text.listed(found)}."
    if reading.is_weak():
        return f"{sentence} The instrument is weak, so it can mislead."
    if reading.weak_modifier_levels:
        return f"{sentence} The instrument is weak at a level of a modifier, so that test can mislead."
    return sentence


def everyone(reading: Reading) -> str:
    least, most = reading.at_headline_time("population_lower"), reading.at_headline_time("population_upper")
    if least is None or most is None or reading.wrong_way or reading.is_uninformative:
        return ""
    if not (text.is_known(least["estimate"]) and text.is_known(most["estimate"])):
        return ""
    lowest, highest = sorted((least["estimate"], most["estimate"]))
    bounds = points_range(reading, lowest, highest, " percentage points")
    interval = (
        f" ({reading.level} interval {points_range(reading, least['lower'], least['upper'])})"
        if text.is_known(least["lower"])
        else ""
    )
    gap = (
        " No sample is large enough to close that gap: never-takers are never seen treated, nor "
        "always-takers untreated."
        if highest - lowest > NEGLIGIBLE
        else ""
    )
    return (
        f"If everyone were treated rather than nobody, the probability of {reading.outcome} {reading.moment} "
        f"would be from {bounds}{interval}{weighting(reading)}.{gap}"
    )


def direct_effect(reading: Reading) -> str:
    if not reading.diagnostics["sensitivity"] or reading.is_uninformative:
        return ""
    time = reading.diagnostics["sensitivity"]["time"]
    size, when = reading.rows("direct_effect_to_undo").at[time, "estimate"], reading.when(time)
    if not text.is_known(size):
        return ""
    if size == 0:
        lower, upper = reading.rows(reading.headline.itt).loc[time, ["lower", "upper"]]
        return (
            f"At {when} the robust set includes zero, but a direct effect could be hiding an effect of "
            "treatment. The set would exclude zero if the instrument itself, other than through treatment, "
            "raised "
            f"the probability of {reading.outcome} by over {reading.points(abs(upper))} percentage points, "
            f"or lowered it by over {reading.points(abs(lower))}, on average in the whole "
            f"cohort{weighting(reading)}."
        )
    return (
        f"The finding at {when} would be undone if the instrument itself, other than through treatment, "
        f"{'raised' if size > 0 else 'lowered'} the probability of {reading.outcome} by "
        f"{reading.points(abs(size))} percentage points on average in the whole cohort"
        f"{weighting(reading)}. Zero would then enter the robust set."
    )


def validity(reading: Reading) -> str:
    tests = reading.rows("instrument_validity")
    # The test takes the instrument to raise the uptake of treatment.
    if tests.empty or reading.wrong_way or not text.is_known(tests["p_value"].iloc[0]):
        return ""
    p_value = tests["p_value"].iloc[0]
    opening = (
        "A valid instrument never implies a negative number of events, or of survivors, among compliers."
    )
    if p_value < REFUTED:
        return (
            f"{opening} These data speak against that ({text.p_is(p_value)}), and so against an assumption."
        )
    return (
        f"{opening} These data do not refute that ({text.p_is(p_value)}). Passing proves nothing: "
        "an invalid instrument can pass too."
    )


def dropout(reading: Reading) -> str:
    found = reading.diagnostics["dropout"]
    if not found or reading.is_weak() or reading.is_uninformative:
        return ""
    factors = {arm: each["tipping_point"] for arm, each in found["arms"].items()}
    is_null = any(factor and math.isclose(factor, 1) for factor in factors.values())
    if is_null:
        factors = {
            arm: _factor_excluding_zero(found["hazard_factor"], each) for arm, each in found["arms"].items()
        }
    supposing = (
        "Suppose that subjects who dropped out went on to have a multiple of the hazard of similar subjects "
        "who stayed."
    )
    if changing := [f"{factor:.2g} in the {arm} arm" for arm, factor in factors.items() if factor]:
        change = "which includes zero, would exclude it" if is_null else "which excludes zero, would reach it"
        return f"{supposing} The interval, {change} if that multiple were {' or '.join(changing)}."
    verdict = "include" if is_null else "exclude"
    return f"{supposing} The interval would {verdict} zero for any multiple from 1/16 to 16, in either arm."


def _factor_excluding_zero(factors: list[float], limits: Limits) -> float | None:
    """Return the factor nearest to 1 at which an interval that includes zero stops doing so."""
    lower, upper = np.array([limits["lower"], limits["upper"]], float)
    finer = np.linspace(math.log(factors[0]), math.log(factors[-1]), 2001)
    excluding = finer[np.interp(finer, np.log(factors), np.maximum(lower, -upper)) > 0]
    return math.exp(min(excluding, key=abs)) if len(excluding) else None


def providers(reading: Reading) -> str:
    """Say how far the providers differ in uptake, and whether the covariates are balanced along it."""
    if not (found := reading.cohort["providers"]):
        return ""
    edges, subjects = found["uptake_edges"], np.cumsum(found["subjects_by_uptake"])
    low, high = np.searchsorted(subjects, np.array([0.1, 0.9]) * subjects[-1])
    is_dose = bool(reading.options["treatment_step"])
    ends = (text.exact(edge) if is_dose else f"{100 * edge:.4g}%" for edge in (edges[low], edges[high + 1]))
    sentences = [
        f"There are {found['count']:,} providers. At least four in five subjects have one whose "
        f"{'mean dose' if is_dose else 'share treated'} is from {' to '.join(ends)}, part of which is chance."
    ]
    rows = [
        row
        for row in reading.cohort["baseline"]
        if row["by_instrument"]["standardised_difference"] is not None
    ]
    if rows:
        worst = max(rows, key=lambda row: abs(row["by_instrument"]["standardised_difference"] or 0))
        size = abs(worst["by_instrument"]["standardised_difference"] or 0)
        verdict = (
            "That is over 0.1, so the providers' case mix may differ in unmeasured ways too."
            if size > 0.1
            else "That is within the usual limit of 0.1."
        )
        sentences.append(
            "Between the subjects of providers with a higher and a lower uptake, the largest standardised "
            f"difference in a covariate is {size:.2f}, for {reading.labels.column(worst['covariate'])}. "
            f"{verdict}"
        )
    return " ".join(sentences)


def changes(reading: Reading) -> str:
    if not (found := reading.diagnostics.get("changes")):
        return ""
    counts = " and ".join(_change(name, **found[name]) for name in ("subjects", "events"))
    options = ", ".join(f"`{name}`" for name in found["options"])
    which = "Only the sequential interval is" if reading.diagnostics["looks"] else "Intervals are not"
    return (
        f"Since the run of {found['previous']}, {counts}. "
        + (f"These options changed: {options}. " if options else "")
        + f"{which} corrected for repeated looks at accruing data."
    )


def _change(name: str, before: float | None, after: float | None) -> str:
    if before is None or after is None:
        return f"{name} are {text.WITHHELD}"
    return f"{name} stayed at {after:,}" if before == after else f"{name} went from {before:,} to {after:,}"
