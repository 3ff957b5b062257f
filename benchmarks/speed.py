"""The time that `ivsurv.estimate` takes, with its default settings, on a frame in memory."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from baselines import classifier_for_each_interval, doubleml_for_each_time, one_classifier
from support import DISCRETE, KINDS, SUBJECTS, Finding, Registry, cohort, medians

import ivsurv
from ivsurv.estimators.synthetic.beyond_two_arms import Dose, GeneticScore, LateStart, Providers
from ivsurv.estimators.synthetic.timelines import Crossover, Stopping
from ivsurv.tasks.study.designs import analysis_options, simulate


def _analysis(frame: pd.DataFrame, options: dict[str, Any]) -> Callable[[], object]:
    """Run once beforehand on a few rows, so that imports and compilation are not timed."""
    ivsurv.estimate(frame.head(5_000), **options | {"bootstrap": 0})
    return partial(ivsurv.estimate, frame, **options)


def in_fits(rounds: int) -> Iterator[Finding]:
    for registry in (Registry(10), Registry(50), Registry(10, 300)):
        yield _in_fits(str(registry), registry.cohort(), registry.options, 4, rounds)
    for design, target in (("site-trends", 15), ("three-way", 15), ("diagnoses", 4), ("network", 40)):
        options = analysis_options(design) | {"times": "1:12:1"}
        yield _in_fits(f"`{design}`", simulate(design, 150_000), options, target, rounds)


def _in_fits(name: str, frame: pd.DataFrame, options: dict[str, Any], target: int, rounds: int) -> Finding:
    ours, theirs = medians(rounds, _analysis(frame, options), one_classifier(frame, options["covariates"]))
    result = f"{ours:.2f} s against {theirs:.2f} s: {ours / theirs:.1f} fits"
    return Finding(f"{len(frame):,} subjects, {name}", result, f"{target} fits", ours / theirs <= target)


def designs_against_binary(rounds: int) -> Iterator[Finding]:
    """The binary analysis is of the same cohort, with each number cut in two and any start at baseline."""
    for name, design in (
        ("a dose", Dose(numbers=10)),
        ("a score", GeneticScore(numbers=10)),
        ("1,500 providers in 500 strata", Providers(numbers=10, size=100)),
        ("a late start", LateStart(numbers=10)),
    ):
        frame = design.draw(150_000, np.random.default_rng(0))
        options = {**asdict(design.columns), "times": "1:12:1", **design.options}
        instrument = frame["instrument"] % 3 if isinstance(design, Providers) else frame["instrument"]
        treatment = frame["treatment"]
        cut = frame.assign(instrument=instrument >= instrument.mean(), treatment=treatment > treatment.mean())
        binary = options | dict.fromkeys(("treatment_step", "instrument_type", "treatment_time"))
        binary |= {"accept": "late_start"} if isinstance(design, LateStart) else {}
        timings = medians(rounds, _analysis(cut, binary), _analysis(frame, options))
        yield _growth(f"{name} against a binary analysis, 150,000 subjects", timings, 1.5)


def switching_against_binary(rounds: int) -> Iterator[Finding]:
    """The binary analysis is of the same cohort, as if the treatment had been taken throughout."""
    for name, design, subjects, most in (
        ("structural-hazard", Stopping(), 150_000, 3),
        ("rpsft", Crossover(stretches_time=True), 1_000, 2),
    ):
        frame = design.draw(subjects, np.random.default_rng(0))
        options = {**asdict(design.columns), "times": design.times, **design.options}
        binary = (
            options | dict.fromkeys(("treatment_time", "stop_time", "censor_time")) | {"accept": "late_start"}
        )
        timings = medians(rounds, _analysis(frame, binary), _analysis(frame, options | {"estimators": name}))
        yield _growth(f"`{name}` against a binary analysis, {subjects:,} subjects", timings, most)


def against_baselines(rounds: int) -> Iterator[Finding]:
    frame = cohort()
    for (kind, options), target in zip(KINDS.items(), (100, 25), strict=True):
        baseline = classifier_for_each_interval(frame, options["covariates"])
        doubleml = doubleml_for_each_time(frame, options["covariates"])
        ours, theirs, doubleml_time = medians(rounds, _analysis(frame, options), baseline.work, doubleml.work)
        theirs, doubleml_time = theirs / baseline.share, doubleml_time / doubleml.share
        yield Finding(
            f"{kind} covariates, against the baseline",
            f"{ours:.2f} s against {theirs:.0f} s: {theirs / ours:.0f}x",
            f"{target}x",
            theirs / ours >= target,
        )
        yield Finding(
            f"{kind} covariates, against DoubleML",
            f"{ours:.2f} s against {doubleml_time:.0f} s: {doubleml_time / ours:.0f}x",
        )


def _growth(measure: str, timings: list[float], limit: float) -> Finding:
    less, more = timings
    result = f"{more:.2f} s against {less:.2f} s: {more / less:.1f}x"
    return Finding(measure, result, f"at most {limit}x", more / less <= limit)


def more_times(rounds: int) -> Iterator[Finding]:
    frame = cohort()
    for kind, options in KINDS.items():
        analyses = _analysis(frame, options), _analysis(frame, options | {"times": "10:8000:10"})
        yield _growth(f"800 times against 80, {kind}", medians(rounds, *analyses), 3)


def more_subjects(rounds: int) -> Iterator[Finding]:
    registry = Registry(10)
    for kind, draw, options, subjects, limit in (
        ("discrete", cohort, DISCRETE, SUBJECTS, 11),
        (registry, registry.cohort, registry.options, registry.mechanism.subjects, 10),
    ):
        analyses = (_analysis(draw(size), options) for size in (subjects, 10 * subjects))
        yield _growth(f"10x the subjects, {kind}", medians(rounds, *analyses), limit)


def bootstrap(rounds: int) -> Iterator[Finding]:
    frame = cohort()
    analyses = _analysis(frame, DISCRETE), _analysis(frame, DISCRETE | {"bootstrap": 500})
    yield _growth("500 refit replicates against one analysis", medians(rounds, *analyses), 150)
