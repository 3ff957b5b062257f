"""The words in which the summary and the report speak of each design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ivsurv.estimators.settings import Estimator

from ..cohort.describe.description import Description
from ..diagnostics import Diagnostics
from . import text
from .labels import Labels


@dataclass(frozen=True)
class Wording:
    """The defaults are those of a binary instrument and a treatment that is taken at baseline."""

    has_arms: bool = True
    # Whom the effect describes, and what is compared. They complete "the probability is higher ...".
    group: str = "among compliers"
    group_grows: bool = False  # whether that group is those who have been moved by some time
    comparison: str = "with treatment than without"
    # The two sides of that comparison. They complete "the risk is 10% ...".
    treated: str = "with treatment"
    untreated: str = "without"
    # The same for a figure's legend, and for the phrase "the effect of ...".
    label: str = "Complier effect"
    exposure: str = "treatment"
    recipients: str = "treated"  # It completes "one event fewer for every 20 ...".
    whom: str = (
        "Compliers are those who would take the treatment if the instrument encourages it, and not otherwise"
    )
    # The assumptions.
    exclusion: str = "Being encouraged changes nothing for a subject whose treatment stays the same."
    monotonicity: str = "No subject would take the treatment only when the instrument discourages it."
    positivity: str = "could be in either arm"
    censored: str = "the event"  # what censoring hides
    censoring_given: tuple[str, ...] = ("instrument", "treatment")
    # For the methods paragraph: what follows the instrument's name, the estimator, and any more to say.
    instrument_use: str = ""
    estimator: str = "the doubly robust influence-function estimator of Lee et al. 2023"
    further_methods: str = ""
    # What the first stage measures, if it is not the share of compliers.
    first_stage: str = ""
    # What a model of the effect assumes, in the place of monotonicity.
    effect_model: str = ""

    @property
    def is_partially_linear(self) -> bool:
        return bool(self.first_stage)

    def among(self, time: str = "that time") -> str:
        """Say whom the effect at some `time` describes."""
        return f"{self.group} by {time}" if self.group_grows else self.group


# What a first stage is the effect of, by `instrument_type`.
_CHANGES = {
    None: "with encouragement",
    "number": "for each unit of the instrument",
    "category": "for each unit of the provider's uptake in its other subjects",
}
_HALF_ESTIMATORS = {
    "ipw": "the inverse-probability-weighted estimator of Lee et al. 2023",
    "plugin": "the regression estimator of Lee et al. 2023",
}


def _change_in(options: Mapping[str, Any]) -> str:
    is_score = not isinstance(options["instrument"], str)
    return "for each unit of the instruments' score" if is_score else _CHANGES[options["instrument_type"]]


def wording_of(
    options: Mapping[str, Any], main: Estimator, diagnostics: Diagnostics, labels: Labels
) -> Wording:
    """Return the words for a result, given the options and the diagnostics that it recorded."""
    design = diagnostics["design"]
    words = Wording(
        has_arms=not (options["shift"] or options["instrument_type"]),
        censoring_given=tuple(design["censoring_given"]),
    )
    words = replace(words, estimator=_HALF_ESTIMATORS.get(main.name, words.estimator))
    if labels.treated or labels.untreated:
        words = _with_named_treatments(words, labels)
    if not main.uses_instrument:
        treated = f"in those given {labels.treated}" if labels.treated else "in the treated"
        untreated = f"in those given {labels.untreated}" if labels.untreated else "in the untreated"
        return replace(
            words,
            group="as treated",
            comparison=f"{treated} than {untreated}",
            treated=treated,
            untreated=untreated,
            label="Difference as treated",
            positivity="could be treated or not",
            censoring_given=("treatment",),
        )
    match design["name"]:
        case "shifted":
            return _shifted(words, text.exact(options["shift"]))
        case "late start":
            return _late_start(words)
        case "partially linear":
            return _partially_linear(words, options, diagnostics["cohort"], labels)
        case "modelled effect":
            return _modelled(
                _partially_linear(words, options, diagnostics["cohort"], labels), options, main, labels
            )
    return words


def _with_named_treatments(words: Wording, labels: Labels) -> Wording:
    one, other = labels.treated or "treatment", labels.untreated
    treated, untreated = f"with {one}", f"with {other}" if other else "without"
    exposure = f"{one} in place of {other}" if other else one
    return replace(
        words,
        comparison=f"{treated} than {untreated}",
        treated=treated,
        untreated=untreated,
        exposure=exposure,
        recipients=f"given {exposure}",
        whom=f"Compliers are those who would receive {one} if the instrument encourages it, and "
        f"{other or 'not'} otherwise",
    )


def _shifted(words: Wording, shift: str) -> Wording:
    return replace(
        words,
        whom=f"Compliers are those who would take the treatment if their instrument were raised by {shift}, "
        "and not if it were lowered by as much",
        exclusion="A higher value changes nothing for a subject whose treatment stays the same.",
        positivity="could be at either shift",
        instrument_use=f", shifted up and down by {shift}",
    )


def _late_start(words: Wording) -> Wording:
    return replace(
        words,
        group="among those whom the instrument moves to start treatment",
        group_grows=True,
        whom="Treatment begins during follow-up. The compliers at a time are those who would have started "
        "by then if encouraged, and not otherwise",
        exclusion="Being encouraged changes nothing for a subject until it makes them start, and it changes "
        "whether they start and not when.",
        monotonicity="No subject would start the treatment only when the instrument discourages it.",
        censored="the event and the start of treatment",
        further_methods="Treatment began during follow-up, so it entered no model as a "
        "baseline variable. We divided the instrument's effect on the outcome by its effect on the "
        "cumulative incidence of starting treatment, with any event as a competing risk. This assumes that "
        "the instrument changes whether a subject starts, and not when.",
    )


EFFECT_MODELS = {
    "additive": "being on treatment at any time changes the hazard by the same amount in everybody, whenever "
    "they started, and that the change ends when treatment stops",
    "accelerated": "treatment stretches the time that is spent on it by the same factor in everybody, "
    "whenever they started",
}


def _modelled(words: Wording, options: Mapping[str, Any], main: Estimator, labels: Labels) -> Wording:
    """`words` are those of the same instrument and treatment in the partially linear design."""
    assert main.effect_model
    is_delayed = options["entry_time"] or options["birth_date"]
    change = _change_in(options)
    on_treatment = "mean dose" if options["treatment_step"] else "share on treatment"
    words = replace(
        words,
        group="among those under observation" if is_delayed else "in the whole cohort",
        whom="The effect is that of a treatment which is kept up throughout follow-up",
        effect_model=EFFECT_MODELS[main.effect_model],
        exclusion="It changes nothing for a subject whose treatment stays the same at all times.",
        estimator=_MODELLED_ESTIMATORS[main.name],
        first_stage=f"the change in the {on_treatment} among those at risk {change}",
        further_methods="",
    )
    if options["treatment_step"]:
        return replace(
            words,
            effect_model="each unit of the dose changes the hazard at any time by the same amount in "
            "everybody",
            untreated="at the mean dose",
            comparison=f"{words.comparison} throughout than at its mean level",
        )
    return replace(
        words,
        comparison=f"had everyone stayed on {labels.treated or 'treatment'} than had "
        + (f"everyone stayed on {labels.untreated}" if labels.untreated else "nobody taken it"),
        treated=f"{words.treated} throughout",
    )


_MODELLED_ESTIMATORS = {
    "structural-hazard": "the structural cumulative survival model (Martinussen et al. 2017), with weights "
    "for censoring that depend on the treatment so far",
    "rpsft": "the rank-preserving structural failure time model (Robins and Tsiatis 1991), with a log-rank "
    "test and recensoring",
}


def _partially_linear(
    words: Wording, options: Mapping[str, Any], cohort: Description, labels: Labels
) -> Wording:
    kind, step = options["instrument_type"], options["treatment_step"]
    what = "dose" if step else "treatment"
    moved = f"those whose {what} the instrument changes"
    words = replace(
        words,
        group=f"among {moved}",
        label="Effect of treatment",
        whom=f"The effect is an average over {moved}, with more weight on those whom it moves more",
        estimator="the partially linear instrumental-variable score (Chernozhukov et al. 2018), on the "
        "pseudo-outcome for censoring of Lee et al. 2023",
        first_stage=f"the change in the {'mean dose' if step else 'probability of treatment'} "
        f"{_change_in(options)}",
    )
    if step:
        more = "one unit more" if step == 1 else f"{text.exact(step)} units more"
        dose = labels.treatment or text.printable(options["treatment"])
        words = replace(
            words,
            comparison=f"with {more} of {dose}",
            treated=f"with {more} of {dose}",
            untreated="without",
            label=f"Effect of {more}",
            exposure=f"{more} of {dose}",
            exclusion="It changes nothing for a subject whose dose stays the same.",
            monotonicity="It does not raise the dose of some subjects and lower that of others.",
            further_methods="The effect is a weighted average over the doses that the instrument moves "
            "subjects across (Angrist and Imbens 1995).",
        )
    if kind == "number":
        words = replace(
            words,
            exclusion=f"Its value changes nothing for a subject whose {what} stays the same.",
            monotonicity=f"It moves the {what} of every subject the same way, if at all.",
            positivity="could have other values of the instrument",
            instrument_use=", taken as a number" if isinstance(options["instrument"], str) else "",
        )
    if kind == "category":
        others = "the others in the stratum" if cohort["strata"] else "all the others"
        is_adjusted = cohort["baseline"] and cohort["providers"] and cohort["providers"]["is_adjusted"]
        case_mix = ", adjusted for case mix" if is_adjusted else ""
        cluster = ", and their cluster if it did not hold the whole provider," if options["cluster"] else ""
        words = replace(
            words,
            exclusion=f"Apart from the {what} that they give, providers differ in nothing that changes a "
            "subject's outcome.",
            monotonicity=f"A provider who gives more {what} on average gives no subject less.",
            positivity="could have had another provider",
            instrument_use=f": for each subject, the mean {what} of the others at their provider less that "
            f"of {others}, leaving the subject{cluster} out of both{case_mix} (Kolesar 2013)",
        )
    return words
