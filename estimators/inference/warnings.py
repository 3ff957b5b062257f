"""The warnings that follow from the estimates and the diagnostics."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from ..data.small_cells import subjects_in_words
from ..diagnostics import InstrumentStrength, StatisticalDiagnostics, Weights
from ..notes import REMARKS, AnalysisWarning, Note, words
from ..plan import Plan
from ..settings import REFUTED, WEAK_F
from .effects import EstimateKey
from .rows import Rows

_MANY_BOUNDED = 0.01
# Intervals cover with a tenth unfollowed, as steep drop-out leaves, and begin to fail at about a sixth.
_TOO_MANY_UNFOLLOWED = 0.15


def warnings_from_results(
    diagnostics: StatisticalDiagnostics, rows: Mapping[EstimateKey, Rows], plan: Plan
) -> Iterator[AnalysisWarning]:
    """Yield the warnings about the instrument, the weights, the study and the estimates, in that order."""
    validity = rows.get(EstimateKey(plan.settings.main_estimator.name, "instrument_validity"))
    yield from _of_the_instrument(diagnostics["instrument_strength"], validity, plan)
    yield from _of_the_weights(diagnostics["weights"], plan)
    yield from _of_the_study(plan)
    effects = {
        each.name: rows[EstimateKey(each.name, plan.settings.headline.difference)]
        for each in plan.settings.all_estimators
    }
    yield from _of_the_estimates(effects, plan)


def _of_the_instrument(
    strength: Mapping[str, InstrumentStrength], validity: Rows | None, plan: Plan
) -> Iterator[AnalysisWarning]:
    design, remedy = plan.design, "quote the robust set (`robust_lower`, `robust_upper`)"
    if plan.settings.models_the_effect:
        remedy = "do not quote them"
    elif not plan.settings.main_estimator.has_influence_function:
        remedy = f"add `if-hazard` to `estimators`, and {remedy}"
    for group, found in strength.items():
        where = "" if group == "all" else f" in {group}"
        first_stage, f_statistic = found["first_stage"] or 0.0, found["f_statistic"] or 0.0
        if found["is_weak"]:
            figures = f"{design.first_stage_in_words(first_stage)}, and F = {f_statistic:.1f}"
            yield AnalysisWarning(
                "weak",
                f"The instrument is weak{where}: {'F' if plan.settings.min_cell else figures} is under "
                f"{WEAK_F}. Ordinary intervals can mislead: {remedy}.",
            )
        if first_stage < 0 and (text := design.wrong_way(where)):
            yield AnalysisWarning("wrong_way", text)
    if validity and validity["p_value"] < REFUTED and (strength["all"]["complier_share"] or 0) > 0:
        p_value = f"p < {REFUTED}" if plan.settings.min_cell else f"p = {validity['p_value']:.2g}"
        yield AnalysisWarning(
            "invalid",
            "The data speak against the instrument's validity (`instrument_validity`, "
            f"{p_value}): they imply a negative number of events or of survivors among "
            "compliers. The instrument may act on the event other than through treatment, be confounded, or "
            "put some subjects off the treatment.",
        )


def _names(estimators: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in estimators)


def _of_the_weights(weights: Mapping[str, Weights], plan: Plan) -> Iterator[AnalysisWarning]:
    advice = {
        "instrument": "The covariates all but fix these subjects' instrument: look at the overlap, and "
        "consider restricting the cohort.",
        "censoring": "Few subjects like these are followed for so long: consider earlier `times`.",
    }
    bounded = {
        "instrument": {name: found["instrument_bounded"] or 0 for name, found in weights.items()},
        "censoring": {name: found["censoring_bounded"] or 0 for name, found in weights.items()},
    }
    for kind, what_to_do in advice.items():
        counts = bounded[kind]
        if affected := [
            name for name, count in counts.items() if count > _MANY_BOUNDED * plan.settings.grouping.subjects
        ]:
            most = max(counts.values())
            share = "" if plan.settings.min_cell else f" ({most / plan.settings.grouping.subjects:.1%})"
            yield AnalysisWarning(
                "bounded",
                f"The {kind} weights of {subjects_in_words(most, plan.settings.min_cell)}{share} "
                f"were bounded in {_names(affected)}. {what_to_do}",
            )
    unfollowed = {
        name: np.array(found["unseen_share"]) > _TOO_MANY_UNFOLLOWED for name, found in weights.items()
    }
    if affected := [name for name, flags in unfollowed.items() if flags.any()]:
        first = plan.times[min(unfollowed[name].argmax() for name in affected)]
        yield AnalysisWarning(
            "unfollowed",
            f"From time {first:g}, over {_TOO_MANY_UNFOLLOWED:.0%} of subjects have almost no chance of "
            f"being followed, so {_names(affected)} leans on the outcome model there and its intervals may "
            "be too narrow. Prefer earlier `times`.",
        )


def _of_the_study(plan: Plan) -> Iterator[AnalysisWarning]:
    estimators = plan.settings.all_estimators
    censored, excess = plan.follow_up.censored, plan.follow_up.late_censoring_excess
    # The limit is three standard errors of a share near a tenth, so that a few censorings do not pass it.
    if censored and excess > max(0.05, 0.9 / math.sqrt(censored)):
        affected = [each.name for each in estimators if each.censoring == "nonignorable"]
        if affected:
            yield AnalysisWarning(
                "administrative",
                "The censoring looks administrative: censored times pile up at the end of follow-up. "
                f"The estimates of {_names(affected)} then describe only those seen to have the event, "
                "and can be far out. Use `if-hazard`.",
            )
    if not all(each.uses_instrument for each in estimators):
        yield AnalysisWarning(
            "as_treated",
            "`naive-hazard` compares the treated with the untreated and ignores the instrument. "
            "Unmeasured confounding biases it: read it only as a comparison.",
        )


def _of_the_estimates(effects: Mapping[str, Rows], plan: Plan) -> Iterator[AnalysisWarning]:
    gaps: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, rows in effects.items():
        for index in np.flatnonzero(np.isnan(rows["estimate"])):
            gaps[int(rows["note_code"][index] & ~int(REMARKS))][name].append(plan.times[index])
    for code, by_estimator in gaps.items():
        times = sorted({time for own in by_estimator.values() for time in own})
        when = f"time {times[0]:,.6g}" if len(times) == 1 else f"{len(times):,} times from {times[0]:,.6g}"
        whose = "" if len(by_estimator) == len(effects) else f" by {_names(list(by_estimator))}"
        yield AnalysisWarning(
            "no_estimate",
            f"There is no estimate{whose} at {when} ({words(code, plan.design.has_arms)}). Do not "
            "extrapolate to fill the gap.",
        )
    step = "" if plan.settings.binary_treatment else ", `treatment_step` is too large,"
    for name, rows in effects.items() if not plan.settings.gives_hazards_only else ():
        if ((np.abs(rows["estimate"]) > 1) & (rows["note_code"] & Note.FEW_STARTED == 0)).any():
            yield AnalysisWarning(
                "impossible",
                f"`{name}` gives a difference in probability beyond 1, which cannot be true. The instrument "
                f"is too weak{step} or an assumption fails: do not quote the estimate.",
            )
