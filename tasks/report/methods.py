"""A methods paragraph for a paper, about this very run."""

import re
from collections.abc import Iterator

from ivsurv.estimators.notes import Note

from ..cohort.values.cells import MISSING_LEVEL
from ..options.row_filter import columns_in, parse_filter
from . import text
from .instruments import strength
from .reading import Reading
from .tables.checks import floor_in_words

_WORKS = {
    "Angrist et al. 1996": "Angrist JD, Imbens GW, Rubin DB. Identification of causal effects using "
    "instrumental variables. J Am Stat Assoc 1996;91:444-455.",
    "Angrist and Imbens 1995": "Angrist JD, Imbens GW. Two-stage least squares estimation of average causal "
    "effects in models with variable treatment intensity. J Am Stat Assoc 1995;90:431-442.",
    "Kolesar 2013": "Kolesar M. Estimation in an instrumental variables model with treatment effect "
    "heterogeneity. Working paper, Princeton University, 2013.",
    "Lee et al. 2023": "Lee Y, Kennedy EH, Mitra N. Doubly robust nonparametric instrumental variable "
    "estimators for survival outcomes. Biostatistics 2023;24:518-537.",
    "Chernozhukov et al. 2018": "Chernozhukov V, Chetverikov D, Demirer M, et al. Double/debiased machine "
    "learning for treatment and structural parameters. Econom J 2018;21:C1-C68.",
    "Chen and Guestrin 2016": "Chen T, Guestrin C. XGBoost: a scalable tree boosting system. "
    "Proc ACM SIGKDD 2016;785-794.",
    "Martinussen et al. 2017": "Martinussen T, Vansteelandt S, Tchetgen Tchetgen EJ, Zucker DM. Instrumental "
    "variables estimation of exposure effects on a time-to-event endpoint using structural cumulative "
    "survival models. Biometrics 2017;73:1140-1149.",
    "Robins and Tsiatis 1991": "Robins JM, Tsiatis AA. Correcting for non-compliance in randomized trials "
    "using rank preserving structural failure time models. Commun Stat Theory Methods 1991;20:2609-2631.",
    "White et al. 1999": "White IR, Babiker AG, Walker S, Darbyshire JH. Randomization-based methods for "
    "correcting for treatment changes: examples from the Concorde trial. Stat Med 1999;18:2617-2634.",
    "Hansen 1982": "Hansen LP. Large sample properties of generalized method of moments estimators. "
    "Econometrica 1982;50:1029-1054.",
    "Bowden et al. 2015": "Bowden J, Davey Smith G, Burgess S. Mendelian randomization with invalid "
    "instruments: "
    "effect estimation and bias detection through Egger regression. Int J Epidemiol 2015;44:512-525.",
    "Bowden et al. 2016": "Bowden J, Davey Smith G, Haycock PC, Burgess S. Consistent estimation in "
    "Mendelian "
    "randomization with some invalid instruments using a weighted median estimator. Genet Epidemiol "
    "2016;40:304-314.",
    "Fieller 1954": "Fieller EC. Some problems in interval estimation. J R Stat Soc B 1954;16:175-185.",
    "Uno and Horiguchi 2023": "Uno H, Horiguchi M. Ratio and difference of average hazard with survival "
    "weight: new measures to quantify survival benefit of new therapy. Stat Med 2023;42:936-952.",
    "Imbens and Manski 2004": "Imbens GW, Manski CF. Confidence intervals for partially identified "
    "parameters. Econometrica 2004;72:1845-1857.",
    "Kitagawa 2015": "Kitagawa T. A test for instrument validity. Econometrica 2015;83:2043-2063.",
    "Lan and DeMets 1983": "Lan KKG, DeMets DL. Discrete sequential boundaries for clinical trials. "
    "Biometrika 1983;70:659-663.",
}
_LEARNERS = {
    "xgboost": "penalised regression",
    "parametric": "Cox regression",
    "forest": "random forests",
    "additive": "additive-hazards regression",
}
_DENSITIES = {
    "classifier": "a classifier",
    "normal": "a normal model of its residuals",
    "kernel": "a kernel estimate of its residuals' density",
}
_OTHER_ESTIMATORS = {
    "if-hazard": "the doubly robust estimator for ignorable censoring",
    "if": "the doubly robust estimator for nonignorable censoring",
    "naive-hazard": "an as-treated estimator that ignores the instrument",
    "ipw": "the inverse-probability-weighted estimator",
    "plugin": "the regression estimator",
    "structural-hazard": "the structural cumulative survival model (Martinussen et al. 2017)",
    "rpsft": "the rank-preserving structural failure time model (Robins and Tsiatis 1991)",
}


def methods_paragraph(reading: Reading) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    parts = (
        _estimand,
        _exclusions,
        _score,
        _assumptions,
        _adjustment,
        _missing_covariates,
        _models,
        _weights,
        _inference,
        _heterogeneity,
        _validity_of_instruments,
        _further,
        _software,
    )
    paragraph = " ".join(sentence for part in parts for sentence in part(reading))
    return paragraph, [work for citation, work in _WORKS.items() if citation in paragraph]


def _estimand(reading: Reading) -> Iterator[str]:
    options, main = reading.options, reading.main
    outcome = f"the {reading.measure}"
    if reading.competing:
        kind = "cause-specific cumulative hazard" if reading.is_of_hazards else "cumulative incidence"
        outcome = f"the {kind} of {reading.event}, with competing events,"
    subjects, words, labels = reading.cohort["subjects"], reading.words, reading.labels
    column = "" if labels.treatment or options["treatment_step"] else f" ({options['treatment']})"
    if not main.uses_instrument:
        compared = f"{outcome} {words.treated} with that {words.untreated}"
        yield f"In {subjects:,} subjects we compared {compared}{column}."
    else:
        exposure = labels.treatment if words.exposure == "treatment" and labels.treatment else words.exposure
        instrument = (
            f"a score of {len(reading.instruments):,} variables"
            if reading.instruments
            else labels.column(options["instrument"])
        )
        yield (
            f"In {subjects:,} subjects we estimated the effect of {exposure}{column} on {outcome} "
            f"{words.among('each time')}{'' if main.effect_model else ' (Angrist et al. 1996)'}, with "
            f"{instrument} as the instrument{words.instrument_use}."
        )
        yield from filter(None, [words.further_methods])
    if reading.has_delayed_entry:
        yield f"Subjects were at risk from entry, and the curves start at {reading.when(reading.origin)}."
    if options["primary_time"] is not None:
        yield f"The primary analysis was at {reading.when(options['primary_time'])}."
    elif reading.time is not None and len(reading.effect) > 1:
        yield f"We report {reading.when(reading.time)}, a time chosen from follow-up alone."


def _exclusions(reading: Reading) -> Iterator[str]:
    if condition := reading.options["where"]:
        columns = reading.labels.columns(list(dict.fromkeys(columns_in(parse_filter(condition)))))
        yield f"Subjects were selected for the analysis by {columns}."
    excluded = [
        re.sub(r"not selected by .*", "not selected", reason).replace("_", " ")
        + ("" if count is None else f": {count:,}")
        for reason, count in reading.cohort["rows_excluded"].items()
    ]
    if excluded:
        yield f"Some rows were excluded ({'; '.join(excluded).replace('`', '')})."
    if assumed := reading.cohort["assumed_untreated"]:
        yield f"The {assumed:,} controls with no treatment recorded were taken to be untreated."


def _score(reading: Reading) -> Iterator[str]:
    """With `_validity_of_instruments`, this covers the statistical items of STROBE-MR."""
    if not (reading.instruments and reading.main.uses_instrument):
        return
    weights = (
        "weights that were fixed in advance"
        if reading.options["instrument_weights"]
        else "weights from a ridge regression of the treatment on them all, fitted for each fifth of the "
        "subjects to the other four fifths"
    )
    yield (
        "The instruments, the treatment and the outcome were measured in one sample. Each instrument entered "
        f"the score additively, with {weights}."
    )
    is_missing = any(each["kind"] == "missing_instruments" for each in reading.cohort["ledger"])
    yield (
        "A missing value of an instrument was replaced by its linear prediction from the covariates."
        if is_missing
        else "No value of an instrument was missing."
    )
    yield from filter(None, [strength(reading)])


def _validity_of_instruments(reading: Reading) -> Iterator[str]:
    if not (found := reading.diagnostics["instruments"]):
        return
    yield (
        "To look for instruments that affect the outcome by another path (horizontal pleiotropy), we tested "
        "whether they agree about the effect (Hansen 1982)."
    )
    if found["each"] and reading.rows("weighted_median")["estimate"].count():
        yield (
            "As sensitivity analyses we left out each instrument in turn, and used the weighted median "
            "(Bowden et "
            "al. 2016) and Egger's regression (Bowden et al. 2015), which assume independent instruments."
        )


def _assumptions(reading: Reading) -> Iterator[str]:
    given = f", given the {text.listed(reading.adjusted_for)}" if reading.adjusted_for else ""
    causal = (
        f"the instrument is as good as random{given}, moves treatment in one direction, and affects the "
        "event only through treatment"
        if reading.main.uses_instrument
        else f"treatment is as good as random{given}"
    )
    if reading.words.effect_model:
        causal = (
            f"{causal.replace(', moves treatment in one direction,', '')}; that {reading.words.effect_model}"
        )
    censoring = (
        f"censoring is independent of {reading.words.censored}"
        if reading.main.censoring == "ignorable"
        else "whether the event is seen is independent of its time"
    )
    like = text.listed([*reading.adjusted_for, *reading.words.censoring_given])
    yield f"We assumed that {causal}; and that {censoring} among subjects with the same {like}."


def _adjustment(reading: Reading) -> Iterator[str]:
    options, columns = reading.options, reading.labels.columns
    covariates = list(dict.fromkeys(row["covariate"] for row in reading.cohort["baseline"]))
    adjusting = f"adjusting for {columns(covariates)}" if covariates else "with no covariates"
    yield f"We used {reading.words.estimator}, {adjusting}."
    for role, own in options["nuisances"].items():
        if own["covariates"] is not None:
            yield f"The model of the {role} was given {columns(own['covariates']) or 'no covariates'}."
    if reading.strata and reading.main.effect_model:
        yield f"Subjects were compared within strata of {columns(reading.strata)}."
    elif reading.strata:
        yield (
            f"Subjects were compared within strata of {columns(reading.strata)}, and each stratum was "
            f"weighted by its size and by the variance of the "
            f"{'instrument' if reading.main.uses_instrument else 'treatment'} in it."
        )
    if reading.diagnostics["compares_pairs"]:
        yield (
            "The sampling weights would have biased the means of small strata, so we summed over the pairs "
            "of subjects in each, which weights a small stratum by its size once more."
        )
    if options["weights"]:
        yield f"Subjects had sampling weights ({columns([options['weights']])})."
    if options["instrument_probability"] is not None and reading.main.uses_instrument:
        yield "The probability of assignment was taken as known."


def _missing_covariates(reading: Reading) -> Iterator[str]:
    baseline = reading.cohort["baseline"]
    # Where `min_cell` withheld the count, some are missing.
    numbers = [
        row["covariate"] for row in baseline if row["level"] is None and row["overall"]["missing"] != 0
    ]
    categories = [row["covariate"] for row in baseline if row["level"] == MISSING_LEVEL]
    if numbers:
        yield (
            f"Any missing value of {reading.labels.columns(numbers)} was replaced by an average value, with "
            "an indicator that it was missing."
        )
    if categories:
        yield f"A missing value of {reading.labels.columns(categories)} was a level of its own."
    if baseline and not (numbers or categories or reading.options["min_cell"]):
        yield "No covariate was missing in the subjects analysed."


def _models(reading: Reading) -> Iterator[str]:
    options = reading.options
    if reading.is_saturated:
        curves = "Aalen-Johansen" if reading.competing or reading.starts_late else "Kaplan-Meier"
        yield f"With nothing to adjust for, the models were {curves} curves and observed shares."
        return
    learners = _learners(reading)
    repeats = f", repeated {options['repeats']} times" if options["repeats"] > 1 else ""
    crossed = (
        f"{reading.folds}-fold cross-fitting (Chernozhukov et al. 2018){repeats}"
        if reading.folds > 1
        else "no cross-fitting"
    )
    yield f"Nuisance models were fitted by {text.listed(learners)}, with {crossed}."
    yield from _trees(reading)
    if options["shift"]:
        yield f"The density ratio of the shifted instrument came from {_DENSITIES[options['density']]}."
    if options["pooling"] == "per-fold" and reading.folds > 1:
        yield "The folds' estimates were averaged, unless that average was unstable."
    is_sampled = any((fit["training_share"] or 1) < 1 for fit in reading.diagnostics["nuisances"].values())
    if is_sampled and reading.cohort["subjects"] > options["training_rows"]:
        yield f"The regressions saw at most {options['training_rows']:,} subjects, and all were scored."


def _weights(reading: Reading) -> Iterator[str]:
    if not (found := reading.diagnostics["weights"].get(reading.main.name)):
        return
    counts = {"instrument": found["instrument_bounded"], "censoring": found["censoring_bounded"]}
    kind = {"instrument": "instrument" if reading.main.uses_instrument else "treatment"}
    bounded = [
        f"the {kind.get(name, name)} weight of {'a few' if count is None else f'{count:,}'} "
        f"subject{'' if count == 1 else 's'}"
        for name, count in counts.items()
        if count != 0
    ]
    yield (
        f"A fitted probability whose inverse was a weight was kept above {floor_in_words(reading)}, which "
        f"bounded {text.listed(bounded) or 'no weight'}."
    )


def _learners(reading: Reading) -> list[str]:
    """Name each kind of model that was fitted. A parametric learner depends on what it regresses."""
    options, kinds = reading.options, []
    numbers = {
        "density": True,
        "instrument": options["instrument_type"],
        "treatment": options["treatment_step"],
    }
    for name, fit in reading.diagnostics["nuisances"].items():
        if fit["learner"] in ("parametric", "additive") and "hazard" not in name:
            kinds.append("linear regression" if numbers.get(name) else "logistic regression")
        else:
            kinds.append(_LEARNERS.get(fit["learner"], fit["learner"]))
    return list(dict.fromkeys(kinds))


def _trees(reading: Reading) -> Iterator[str]:
    boosted = [fit for fit in reading.diagnostics["nuisances"].values() if fit["learner"] == "xgboost"]
    if not boosted:
        return
    trees = "Gradient-boosted trees (Chen and Guestrin 2016)"
    if any(fit["trees"] is None for fit in boosted):
        yield f"{trees} could be added to the regressions if they improved the fit."
        return
    if with_trees := sum(bool(fit["trees"]) for fit in boosted):
        yield (
            f"{trees} were added to {with_trees} of the {len(boosted)} penalised regressions, together with "
            "any interactions of two or three variables that score tests selected."
        )
    else:
        yield "No gradient-boosted trees were added to the regressions."
    if any(fit["correction_trees"] for fit in boosted):
        yield (
            "To remove the bias that shrinkage leaves, further trees were fitted to the residuals until the "
            "estimate stopped moving, after a small neural network if the instrument's residuals called for "
            "one. These corrections entered the weights to first order."
        )
    if left_out := list(dict.fromkeys(name for fit in boosted for name in fit["left_out_of_trees"])):
        yield f"The trees left out {reading.labels.columns(left_out)}, because of the number of levels."


def _inference(reading: Reading) -> Iterator[str]:
    options = reading.options
    clustered = (
        f", clustered by {reading.labels.columns(reading.clustered_by)}" if reading.clustered_by else ""
    )
    if reading.main.has_influence_function and reading.estimated["lower"].count():
        band = ", and the simultaneous band from a multiplier bootstrap" if len(reading.estimated) > 1 else ""
        yield f"Pointwise {reading.level} intervals come from the influence function{clustered}{band}."
    if reading.diagnostics["bootstrap"]:
        yield f"Percentile intervals come from {options['bootstrap']:,} bootstrap replicates{clustered}."
    codes = reading.estimated["note_code"]
    if any(int(code) & Note.FEW_EVENTS for code in codes):
        yield "Intervals were widened at times with few events."
    if reading.is_weak() and reading.estimated["robust_lower"].count():
        yield "The instrument was weak, so we give robust sets, which allow for that (Fieller 1954)."
    elif reading.is_weak():
        yield "The instrument was weak, which the estimates do not allow for."
    if looks := reading.diagnostics["looks"]:
        yield (
            f"This was look {len(looks)}, with error spent by an O'Brien-Fleming-type function over "
            f"{options['planned_events']:,} planned events (Lan and DeMets 1983)."
        )


def _heterogeneity(reading: Reading) -> Iterator[str]:
    options, categories = reading.options, reading.diagnostics["subgroups"]
    tested = reading.main.has_influence_function
    names = list(dict.fromkeys(filter(None, [options["by"], *options["modifiers"]])))
    if by_level := [name for name in names if name == options["by"] or name in categories]:
        yield (
            f"We also estimated the effect in the subgroups of {reading.labels.columns(by_level)}, with the "
            f"same nuisance models{', and compared them by a Wald test' if tested else ''}."
        )
    if tested and (numbers := [name for name in names if name not in by_level]):
        yield (
            f"To see whether {reading.labels.columns(numbers)} modified the effect, we modelled the effect "
            "by a natural "
            "cubic spline with three knots (or by a line, if there were too few values), and tested its "
            "coefficients by a Wald test."
        )
    if tested and len(names) > 1:
        yield "These tests were not corrected for multiplicity."


def _further(reading: Reading) -> Iterator[str]:
    described = {
        "risk_ratio": "the risk ratio"
        + (
            " with its robust set (Fieller 1954)"
            if reading.rows("risk_ratio")["robust_lower"].count()
            else ""
        ),
        "cumulative_hazard_ratio": "the ratio of cumulative hazards"
        + (" (both ratios to first order)" if reading.has_first_order_ratios else ""),
        "average_hazard_ratio": "the ratio of average hazards (Uno and Horiguchi 2023)",
        "population_lower": "bounds on the effect in everyone (Imbens and Manski 2004)",
        "instrument_validity": "a test of the instrument's validity (Kitagawa 2015)",
    }
    if given := [words for name, words in described.items() if reading.rows(name)["estimate"].count()]:
        yield f"We also give {text.listed(given)}."
    if others := [name for name in reading.estimators if name != reading.main.name]:
        yield f"For comparison we used {text.listed([_OTHER_ESTIMATORS[name] for name in others])}."
    if "rpsft" in reading.estimators:
        yield (
            "The limits of the acceleration factor are those of the log-rank test, and the interval of the "
            "hazard ratio keeps the intent-to-treat p-value (White et al. 1999)."
        )
    if least := reading.options["min_cell"]:
        yield f"Counts under {least} were withheld."
    if reading.diagnostics["rounding"]:
        yield (
            f"Other counts were rounded to a multiple of {least}, and estimates to the difference that "
            f"{least} subjects could make; standard errors include the variance of that rounding."
        )


def _software(reading: Reading) -> Iterator[str]:
    versions = reading.run["versions"]
    used = [f"{name} {versions[name]}" for name in ("python", "xgboost") if name in versions]
    yield f"We ran ivsurv {versions['ivsurv']} ({', '.join(used)}), with seed {reading.options['seed']}."
