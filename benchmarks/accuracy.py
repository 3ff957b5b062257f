"""What `ivsurv study` does not measure: DoubleML's error, the cost of sampling, and repeated looks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from baselines import doubleml_effect
from support import Finding

import ivsurv
from ivsurv.tasks.study.designs import MECHANISMS, analysis_options, simulate

_MILLION, _COHORTS = 1_000_000, 10
_TIME = 6.0
# The design, the subjects in a cohort, and the number of cohorts.
_AGAINST_DOUBLEML = (
    ("random", 30_000, 20),
    ("random", 150_000, 5),
    ("network", 30_000, 60),
    ("network", 150_000, 6),
    ("real-table", 10_000, 40),
)
_TRIALS, _LOOKS, _SUBJECTS_A_LOOK = 1_000, 12, 100


def _effect(cohort: pd.DataFrame, **options: object) -> pd.DataFrame:
    table = ivsurv.estimate(cohort, **options).table
    return table[table["quantity"] == "survival_difference"]


def against_doubleml(_: int) -> Iterator[Finding]:
    for design, subjects, cohorts in _AGAINST_DOUBLEML:
        errors, options = [], analysis_options(design) | {"times": [_TIME]}
        for seed in range(cohorts):
            generator = np.random.default_rng([subjects, seed])
            mechanism = replace(MECHANISMS[design], censored=False).for_one_cohort(generator)
            cohort = mechanism.draw(subjects, generator)
            (true,) = mechanism.truth(np.array([_TIME]))["survival_difference", "all"]
            ours = _effect(cohort, **options)["estimate"].item()
            errors.append([ours - true, doubleml_effect(cohort, options["covariates"], _TIME) - true])
        ours, theirs = np.sqrt(np.square(errors).mean(axis=0))
        measure = f"RMSE against DoubleML's, {cohorts} uncensored `{design}` cohorts of {subjects:,}"
        yield Finding(measure, f"{ours:.4f} against {theirs:.4f}", "lower", ours < theirs)


def sampling(_: int) -> Iterator[Finding]:
    for design in ("stepped", "curved"):
        moves, options = [], analysis_options(design)
        for seed in range(_COHORTS):
            cohort = simulate(design, _MILLION, seed)
            sampled, whole = _effect(cohort, **options), _effect(cohort, **options, training_rows=_MILLION)
            moves.append(((sampled["estimate"] - whole["estimate"]).abs() / whole["se"]).mean())
        result = f"moves the estimate by {np.mean(moves):.2f} standard errors"
        yield Finding(
            f"`training_rows` against all, a million of `{design}`",
            result,
            "under 0.25",
            np.mean(moves) < 0.25,
        )


def _trial_with_no_effect(seed: int) -> pd.DataFrame:
    """The frail die sooner, and take the treatment less."""
    generator, size = np.random.default_rng(seed), _LOOKS * _SUBJECTS_A_LOOK
    frailty, instrument = generator.standard_normal(size), generator.random(size) < 0.5
    lifetime, dropout = generator.exponential(8 * np.exp(-0.5 * frailty)), generator.uniform(2, 20, size)
    treatment = generator.logistic(size=size) < 3.5 * instrument - 1.5 - frailty
    outcome = {"time": np.minimum(lifetime, dropout), "event": lifetime < dropout}
    return pd.DataFrame({**outcome, "instrument": instrument, "treatment": treatment})


def repeated_looks(_: int) -> Iterator[Finding]:
    planned = round(np.mean([_trial_with_no_effect(seed)["event"].sum() for seed in range(_TRIALS)]))
    excluded = 0
    for seed in range(_TRIALS):
        trial, last = _trial_with_no_effect(seed), None
        plan = {role: role for role in trial} | {"times": [5], "primary_time": 5, "planned_events": planned}
        for look in range(1, _LOOKS + 1):
            last = ivsurv.estimate(trial[: look * _SUBJECTS_A_LOOK], **plan, previous=last)
        looks = pd.DataFrame(last.diagnostics["looks"], dtype=float)
        excluded += ((looks["lower"] > 0) | (looks["upper"] < 0)).any()
    measure, share = f"{_TRIALS:,} trials with no effect and {_LOOKS} looks", excluded / _TRIALS
    yield Finding(measure, f"{share:.1%} ever exclude 0", "3.5-6.5%", 0.035 <= share <= 0.065)
