"""The time that `ivsurv.estimate` takes, with its default settings, on a frame in memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd
from baselines import classifier_for_each_interval, doubleml_for_each_time
from support import DISCRETE, KINDS, SUBJECTS, Finding, cohort, medians

import ivsurv


def _analysis(frame: pd.DataFrame, options: dict[str, Any]) -> Callable[[], object]:
    """Run once beforehand on a few rows, so that imports and compilation are not timed."""
    ivsurv.estimate(frame.head(2_000), **options | {"bootstrap": 0})
    return partial(ivsurv.estimate, frame, **options)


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
    frames = cohort(), cohort(10 * SUBJECTS)
    for kind, options in KINDS.items():
        analyses = (_analysis(frame, options) for frame in frames)
        yield _growth(f"10x the subjects, {kind}", medians(rounds, *analyses), 11)


def bootstrap(rounds: int) -> Iterator[Finding]:
    frame = cohort()
    analyses = _analysis(frame, DISCRETE), _analysis(frame, DISCRETE | {"bootstrap": 500})
    yield _growth("500 refit replicates against one analysis", medians(rounds, *analyses), 150)
