"""The main finding and its context, in sentences. The event may be good or bad, so none judges the effect."""

import math
from collections.abc import Iterator

import pandas as pd

from . import text
from .cautions import joined_cautions
from .instruments import agreement, disagreement
from .reading import NEGLIGIBLE, Reading


def main_finding(reading: Reading) -> str:
    return " ".join([*disagreement(reading), _estimate(reading)])


def _estimate(reading: Reading) -> str:
    if reading.time is None:
        reasons = joined_cautions(reading.effect["caution"]) or "the instrument does not move the treatment"
        return f"There is no estimate at any of the times asked for ({reasons})."
    row = reading.effect.loc[reading.time]
    subject = f"the {reading.measure} {reading.moment}"
    if reading.is_uninformative:
        return (
            f"The data cannot show a difference in {subject}: by then no event, or every event, has happened."
        )
    if reading.is_weak():
        return _weak_finding(reading, row, subject)
    if reading.is_impossible:
        return (
            f"The estimated effect on {subject} is beyond 100 percentage points, which cannot be true: "
            f"{'the step is too large or ' if reading.options['treatment_step'] else ''}"
            "an assumption fails, and the estimate should not be quoted."
        )
    size = f"{reading.points(abs(row['estimate']))} {reading.points_unit} {_direction(row['estimate'])}"
    interval = _interval(reading, row)
    if not reading.main.uses_instrument:
        return (
            f"As treated, {subject} is an estimated {size} {reading.words.comparison} ({interval}). "
            "This is not a complier effect: it ignores the instrument, so unmeasured confounding biases it."
        )
    opening = text.capitalised(reading.words.among(reading.when(reading.time)))
    if reading.wrong_way and reading.providers:
        opening = f"The first stage is negative, so do not quote this. {opening}"
    elif reading.wrong_way:
        opening = (
            "The instrument lowers the uptake of treatment, so check the coding before quoting this. "
            "Among those whose treatment it changes"
        )
    return f"{opening}, {subject} is an estimated {size} {reading.words.comparison} ({interval})."


def _interval(reading: Reading, row: pd.Series) -> str:
    if not text.is_known(row["lower"]):
        needs_bootstrap = not (reading.main.has_influence_function or reading.diagnostics["bootstrap"])
        return "no interval without the bootstrap" if needs_bootstrap else "with no interval"
    kind = "confidence" if reading.main.has_influence_function else "bootstrap"
    caveat = ", with no allowance for repeated looks" if reading.diagnostics["looks"] else ""
    return f"{reading.level} {kind} interval {points_range(reading, row['lower'], row['upper'])}{caveat}"


def _weak_finding(reading: Reading, row: pd.Series, subject: str) -> str:
    opening = (
        f"The instrument is too weak for a reliable estimate of the effect of {reading.words.exposure} on "
        f"{subject}, {reading.words.among()}"
    )
    lower, upper = row["robust_lower"], row["robust_upper"]
    if reading.main.has_influence_function and not text.is_known(lower):
        return f"{opening}."
    if not text.is_known(lower):
        return f"{opening}. Use `if-hazard`, whose robust set allows for that."
    if math.isfinite(lower):
        found = f"runs from {points_range(reading, lower, upper, f' {reading.points_unit}')}"
        if max(-lower, upper) > 1:
            found += ", though no true effect can exceed 100"
    elif text.is_known(row["gap_lower"]):
        gap = points_range(reading, row["gap_lower"], row["gap_upper"], f" {reading.points_unit}")
        found = f"is unbounded, and rules out only {gap}"
    else:
        found = "is unbounded, and includes effects of every size"
    return f"{opening}. The {reading.level} robust set, which allows for that, {found}."


def _direction(difference: float) -> str:
    return "lower" if difference < 0 else "higher"


def points_range(reading: Reading, lower: float, upper: float, unit: str = "") -> str:
    first, second = reading.points(abs(lower)), reading.points(abs(upper))
    if lower < 0 <= upper:
        return f"{first}{unit} lower to {second} higher"
    return f"{second} to {first}{unit} lower" if upper < 0 else f"{first} to {second}{unit} higher"


def context(reading: Reading) -> list[str]:
    """What must be read with the main finding."""
    if reading.time is None:
        end = reading.cohort["follow_up"]["max"]
        return [] if end is None else [f"Follow-up ends at {reading.when(end)}."]
    points = (
        _at_the_time(reading, reading.time),
        _intent_to_treat(reading),
        _effect_model(reading),
        agreement(reading),
        _delayed_entry(reading),
        _acceleration(reading),
        _over_looks(reading),
        _relative(reading),
        _choice_of_time(reading, reading.time),
        _band(reading),
        _censoring(reading),
        _truth(reading, reading.time),
    )
    return list(filter(None, map(" ".join, points)))


def _at_the_time(reading: Reading, time: float) -> Iterator[str]:
    row = reading.effect.loc[time]
    if reading.is_weak() or reading.is_uninformative or reading.is_impossible:
        return
    curves = [reading.rows(name).loc[time] for name in reading.curves]
    # Curves that were bounded or made monotone no longer differ by the estimate.
    if curves and all(
        abs(curve["estimate"] - curve["raw_estimate"]) < 10 ** -(reading.decimals + 3) for curve in curves
    ):
        treated, untreated = (text.percent(curve["estimate"], reading.decimals) for curve in curves)
        yield f"That is {treated} {reading.words.treated} and {untreated} {reading.words.untreated}."
    if row["lower"] <= 0 <= row["upper"]:
        yield "The interval includes zero, so the data are compatible with no effect at that time."


def _intent_to_treat(reading: Reading) -> Iterator[str]:
    row = reading.at_headline_time(reading.headline.itt)
    if (
        row is None
        or not reading.words.has_arms
        or reading.is_uninformative
        or not text.is_known(row["lower"])
    ):
        return
    yield (
        "By intent to treat, which compares the arms whatever treatment was taken, the probability "
        f"{f'of {reading.outcome} ' * reading.is_of_hazards}is "
        f"{reading.points(abs(row['estimate']))} percentage points {_direction(row['estimate'])} in the "
        f"encouraged arm ({_interval(reading, row)})."
    )


def _effect_model(reading: Reading) -> Iterator[str]:
    if reading.diagnostics["design"]["changes_timing"]:
        yield (
            "The data show that the instrument changes when subjects start treatment, and not only whether. "
            f"No group of compliers then stays the same, so the estimate is that of `{reading.main.name}`."
        )
    if reading.words.effect_model:
        yield f"The estimate assumes that {reading.words.effect_model}. The data cannot confirm that."
    if reading.is_of_hazards:
        yield "A competing event ends follow-up, so this is a difference in hazard and not in risk."


def _delayed_entry(reading: Reading) -> Iterator[str]:
    if reading.has_delayed_entry:
        yield (
            f"The curves start at {reading.when(reading.origin)}, and chain the hazards of those who were "
            "under observation at each later time. The instrument must be valid among those who entered, "
            "since selection by survival before entry is not undone."
        )


def _acceleration(reading: Reading) -> Iterator[str]:
    if "rpsft" not in reading.estimators:
        return
    factor, ratio = (
        reading.rows(name, estimator="rpsft").iloc[0] for name in ("acceleration_factor", "hazard_ratio")
    )
    if not text.is_known(factor["estimate"]):
        yield f"`rpsft` gives no estimate: {factor['caution']}."
        return
    caution = f" Note that {factor['caution']}." if factor["caution"] else ""
    hazards = f", and the hazard ratio had nobody switched is {_with_limits(ratio)}" * text.is_known(
        ratio["estimate"]
    )
    yield (
        f"By `rpsft`, treatment multiplies the time to the event by {_with_limits(factor)}{hazards}.{caution}"
    )


def _over_looks(reading: Reading) -> Iterator[str]:
    if not (looks := reading.diagnostics["looks"]):
        return
    events, planned = looks[-1]["events"], reading.options["planned_events"]
    opening = f"This is look {len(looks)}, with {events:,} of {planned:,} planned events."
    lower, upper = looks[-1]["lower"], looks[-1]["upper"]
    if lower is None or upper is None:
        yield f"{opening} It is too early for any conclusion that allows for repeated looks."
        return
    if reading.is_weak():
        yield f"{opening} The sequential interval can mislead with an instrument as weak as this."
        return
    yield (
        f"{opening} Quote the {reading.level} sequential interval, which holds over all looks: "
        f"{points_range(reading, lower, upper, f' {reading.points_unit}')}, so it "
        f"{'includes' if lower <= 0 <= upper else 'excludes'} zero."
    )


def _relative(reading: Reading) -> Iterator[str]:
    if reading.is_weak() or reading.is_uninformative or reading.is_impossible:
        return
    ratio, needed = reading.at_headline_time("risk_ratio"), reading.at_headline_time("number_needed")
    hazards = reading.at_headline_time("cumulative_hazard_ratio")
    if ratio is not None and not text.is_known(ratio["estimate"]):
        yield f"There is no risk ratio: {ratio['caution']}."
    elif ratio is not None and hazards is not None and reading.has_first_order_ratios:
        kind = "subdistribution hazard" if reading.competing else "hazard"
        yield (
            f"To a first approximation, {reading.words.exposure} multiplies the cohort's risk of "
            f"{reading.event} "
            f"by {_with_limits(ratio)}, and its cumulative {kind} by {_with_limits(hazards)}."
        )
    elif ratio is not None:
        words, times = reading.words, _with_limits(ratio)
        yield f"The risk of {reading.event} {words.treated} is {times} times that {words.untreated}."
    if not reading.main.uses_instrument:
        return
    if needed is not None and math.isfinite(needed["lower"]) and abs(needed["estimate"]) >= 1:
        least, most = sorted(abs(needed[["lower", "upper"]]))
        number = text.with_interval(*map(text.ratio, (abs(needed["estimate"]), least, most)))
        direction = "fewer" if needed["estimate"] > 0 else "more"
        yield f"There is one event {direction} for every {number} {reading.words.recipients}."


def _with_limits(ratio: pd.Series) -> str:
    return text.with_interval(*map(text.ratio, ratio[["estimate", "lower", "upper"]]))


def _choice_of_time(reading: Reading, time: float) -> Iterator[str]:
    note, primary = reading.effect.loc[time, "caution"], reading.options["primary_time"]
    headline_time = reading.diagnostics["lead_time"]
    if primary is not None and time == headline_time:
        yield "The time quoted is the `primary_time`."
    elif primary is not None and headline_time is not None:
        yield (
            f"The `primary_time`, {reading.when(headline_time)}, has no estimate "
            f"({reading.effect.at[headline_time, 'caution']}), so another time is quoted."
        )
    elif len(reading.effect) > 1:
        yield "The time quoted was chosen from follow-up alone; `primary_time` names the protocol's."
    if note:
        yield f"The estimate at this time carries a caution ({note})."


def _band(reading: Reading) -> Iterator[str]:
    banded = reading.estimated.dropna(subset="band_lower")
    if len(banded) < 2:
        return
    if reading.is_weak():
        yield "With a weak instrument the ordinary intervals and the band can mislead."
        yield from _robust_sets(reading)
        return
    sides = {"above": banded.index[banded["band_lower"] > 0], "below": banded.index[banded["band_upper"] < 0]}
    found = [
        f"{side} zero {_which(reading, times, banded.index)}" for side, times in sides.items() if len(times)
    ]
    verdict = f"lies {', and '.join(found)}" if found else "includes zero at each of them"
    count = "both" if len(banded) == 2 else f"all {len(banded):,}"
    yield f"The {reading.level} band, which holds for {count} estimated times at once, {verdict}."


def _robust_sets(reading: Reading) -> Iterator[str]:
    if len(sets := reading.estimated.dropna(subset="robust_lower")):
        is_one_side = (sets["robust_lower"] > NEGLIGIBLE) | (sets["robust_upper"] < -NEGLIGIBLE)
        count = (is_one_side | ((sets["gap_lower"] < 0) & (sets["gap_upper"] > 0))).sum()
        yield (
            f"The robust set excludes zero at {count or 'none'} of the {len(sets):,} estimated times"
            f"{', with no allowance for looking at several' if count else ''}."
        )


def _which(reading: Reading, times: pd.Index, among: pd.Index) -> str:
    if len(times) == len(among):
        return "at each of them"
    if len(times) == 1:
        return f"only at {reading.when(times[0])}"
    return (
        f"at {len(times):,} of them, first at {reading.when(times[0])} and last at {reading.when(times[-1])}"
    )


def _censoring(reading: Reading) -> Iterator[str]:
    if reading.main.censoring == "nonignorable":
        yield f"`{reading.main.name}` is not valid if the study ended with subjects still free of the event."


def _truth(reading: Reading, time: float) -> Iterator[str]:
    if reading.truth is None or time not in reading.truth.index:
        return
    true, rows = reading.truth[time], reading.estimated.dropna(subset="band_lower")
    known = (
        f"This cohort is simulated, so the truth is known: {reading.points(abs(true))} points "
        f"{_direction(true)} at {reading.when(time)}"
    )
    if rows.empty:
        yield f"{known}."
        return
    covered = reading.truth.reindex(rows.index).between(rows["band_lower"], rows["band_upper"]).sum()
    yield f"{known}, and inside the band at {covered:,} of {len(rows):,} times."
    if covered < len(rows):
        cohorts = 1 / (1 - reading.options["confidence"])
        yield (
            f"A {reading.level} band is meant to miss the truth at some time in one cohort in {cohorts:.3g}, "
            "and it does so in this one."
        )


def whom(reading: Reading) -> str:
    """Say whom the effect describes, and how strongly the instrument moves the treatment."""
    if (strength := reading.strength) is None:
        return ""
    meaning, share = reading.words.whom, strength["complier_share"]
    if reading.words.is_partially_linear and strength["first_stage"] is not None:
        statistic = strength["f_statistic"]
        return (
            f"{meaning}. The first stage, which is {reading.words.first_stage}, is "
            f"{text.ratio(strength['first_stage'])}{f' (F = {text.ratio(statistic)})' if statistic else ''}."
        )
    if not (share and share > 0):
        return f"{meaning}."
    when = f" by {reading.when(reading.time)}" if reading.starts_late and reading.time else ""
    caution = " No true share is over 100%, so that is chance or a failed assumption." if share > 1 else ""
    return f"{meaning}: an estimated {text.percent(share)} of the cohort{when}{weighting(reading)}.{caution}"


def weighting(reading: Reading) -> str:
    """Return the clause that qualifies "the cohort" where its subjects do not count equally."""
    clauses = []
    if reading.strata and not reading.main.effect_model:
        varying = "instrument" if reading.main.uses_instrument else "treatment"
        clauses.append(f"each stratum weighted by the {varying}'s variance in it")
        if reading.diagnostics["compares_pairs"]:
            clauses.append("a small stratum weighted by its number of pairs")
    elif reading.words.is_partially_linear and reading.cohort["baseline"] and not reading.main.effect_model:
        clauses.append("each subject weighted by the instrument's variance given their covariates")
    if reading.options["weights"]:
        clauses.append("the sampling weights applied")
    return f", with {text.listed(clauses)}" if clauses else ""


def withholding(reading: Reading) -> str:
    if not (least := reading.options["min_cell"]):
        return ""
    if not (rounding := reading.diagnostics["rounding"]):
        return (
            f"An earlier release applied `min_cell` and withheld counts under {least}, but such counts may "
            "be worked out from the other figures. Run the analysis again before you export it."
        )
    example = ""
    if rounding["step"] and reading.time is not None and reading.time == reading.diagnostics["lead_time"]:
        example = (
            f", which for the effect {reading.moment} is {100 * rounding['step']:g} {reading.points_unit}"
        )
    return (
        f"`min_cell` was applied. Counts under {least} are withheld, and the others are rounded to a "
        f"multiple of {least}. Each estimate is rounded to the difference that {least} subjects could "
        f"make{example}. The intervals allow for that. Rounded figures may not add up."
    )


def title(reading: Reading, quotes: str = '""') -> str:
    options, labels = reading.options, reading.labels
    treatment = labels.treatment or f"the treatment {options['treatment'].join(quotes)}"
    if labels.treated and labels.untreated and not options["treatment_step"]:
        treatment = f"{labels.treated} in place of {labels.untreated}"
    event = labels.event or f"the event {(options['event'] or options['event_date']).join(quotes)}"
    if reading.main.uses_instrument:
        return f"Effect of {treatment} on {event}"
    return f"Association of {treatment} with {event}"


def sizes(reading: Reading) -> str:
    cohort = reading.cohort
    counts = {
        "subjects": cohort["subjects"],
        "events": cohort["events"],
        "competing events": cohort["competing_events"],
        "instruments": len(reading.instruments),
        "providers": reading.providers,
        "clusters": cohort["clusters"],
        "strata": cohort["strata"],
        "rows excluded": reading.rows_excluded,
    }
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def points(reading: Reading) -> list[str]:
    """All that follows the main finding where there is no report to hold the rest."""
    return list(filter(None, (*context(reading), whom(reading), withholding(reading))))
