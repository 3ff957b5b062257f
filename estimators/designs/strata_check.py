"""What the counts by stratum show before any fit: strata with no comparison, and weights that bias it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, divide, sum_by
from ..data.counts import InstrumentByLevel
from ..data.keyed import KeyedSums
from ..data.records import CENSORED, Records
from ..data.small_cells import subjects_in_words
from ..diagnostics import DesignDiagnostics
from ..notes import AnalysisWarning
from ..settings import Settings
from .base import Findings

# A bias matters if it is this share of a standard error, and is this many times its own.
_LARGE_BIAS, _SIGNIFICANT = 0.25, 3.5
# A few small strata have one arm by chance. Leaving them out hardly changes whom the estimate is about.
_MANY_LEFT_OUT, _LARGE_STRATUM = 0.1, 30


@dataclass(frozen=True)
class StrataSummary:
    """Sums over strata. Each array has entries for the event and for the treatment, which are called y."""

    without_overlap: int
    subjects_without_overlap: int
    large_without_overlap: int
    # A stratum's weighted mean is a ratio. Times the stratum's weight, its bias is -sum(w^2 (y - mean)) / W.
    bias: Floats
    squared_biases: Floats
    variance: Floats  # of the weighted total of y about the strata's means


@dataclass(frozen=True)
class StrataCheck:
    has_arms: bool

    def tabulate(self, records: Records) -> KeyedSums:
        strata, row = np.unique(records.stratum, return_inverse=True)
        sums = vars(InstrumentByLevel.of(row, records.instrument, len(strata))).copy()
        outcomes = np.array([records.status != CENSORED, records.received], float)
        for of_weight, of_outcome in ((1, 0), (1, 1), (2, 0), (2, 1), (2, 2)):
            terms = records.weight**of_weight * outcomes**of_outcome
            sums[f"w{of_weight} y{of_outcome}"] = np.column_stack(
                [sum_by(row, each, len(strata)) for each in terms]
            )
        return KeyedSums(strata, sums)

    def summarise(self, table: KeyedSums) -> StrataSummary:
        sums = table.sums
        counts = InstrumentByLevel(sums["subjects"], sums["sums"], sums["squares"])
        sizes, mean = counts.subjects[~counts.varies], sums["w1 y1"] / sums["w1 y0"]
        bias = ((mean * sums["w2 y0"] - sums["w2 y1"]) / sums["w1 y0"])[counts.varies]
        variance = (sums["w2 y2"] - 2 * mean * sums["w2 y1"] + mean**2 * sums["w2 y0"])[counts.varies]
        totals = (each.sum(axis=0) for each in (bias, bias**2, variance))
        return StrataSummary(len(sizes), round(sizes.sum()), int((sizes >= _LARGE_STRATUM).sum()), *totals)

    def report(self, summary: StrataSummary, settings: Settings) -> Findings:
        warnings = list(self._without_overlap(summary, settings))
        strata, subjects = summary.without_overlap, summary.subjects_without_overlap
        pairs = _is_biased_by_weights(summary)
        diagnostics: DesignDiagnostics = {
            "one_arm_strata": {"strata": strata, "subjects": subjects},
            "compares_pairs": pairs,
        }
        return Findings(warnings, diagnostics)

    def _without_overlap(self, summary: StrataSummary, settings: Settings) -> Iterator[AnalysisWarning]:
        strata, subjects = summary.without_overlap, summary.subjects_without_overlap
        one = "one arm" if self.has_arms else "one value of the instrument"
        if subjects == settings.grouping.subjects:
            text = (
                f"There is no overlap within `strata`: each of the {strata:,} has only {one}. "
                f"That concerns all {subjects:,} subjects, so nothing is left to compare. If whole sites "
                "were assigned, name the column in `cluster`."
            )
            yield AnalysisWarning("overlap", text, fatal=True)
        elif subjects > _MANY_LEFT_OUT * settings.grouping.subjects or summary.large_without_overlap:
            some = "Some of the" if settings.min_cell else f"{strata:,} of the {settings.grouping.strata:,}"
            text = (
                f"{some} strata have {one} and so no overlap. "
                f"Their {subjects_in_words(subjects, settings.min_cell)} add nothing to the estimate, "
                "which is about the other strata."
            )
            yield AnalysisWarning("one_arm_strata", text, subjects=subjects)


def _is_biased_by_weights(summary: StrataSummary) -> bool:
    """The strata's biases add up, whereas their noise averages out."""
    size = np.abs(summary.bias)
    is_large = divide(size, np.sqrt(np.maximum(summary.variance, 0))) > _LARGE_BIAS
    return bool((is_large & (size > _SIGNIFICANT * np.sqrt(summary.squared_biases))).any())
