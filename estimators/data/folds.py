"""Assigns subjects to the folds of cross-fitting, and to the intervals of the time grid."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Floats, Hashes, Ints
from ..settings import Settings
from .grid import first_reaching, place_on_grid
from .independence import has_copies, hash_of_rows
from .random_numbers import FOLDS, rehash
from .records import Patterns, Records, collapse
from .subjects import NEVER, SubjectData, Subjects


def nested_in_clusters(sample: Records, settings: Settings) -> list[str]:
    """Name the categories most of whose levels lie within one cluster and vary in the instrument.

    A fold of whole clusters would hold only levels that no fit had seen, and so leave their confounding in.
    """
    # A model that had seen a provider would leave nothing of its instrument but the subject's own treatment.
    if not settings.clustered or settings.instrument_type == "category":
        return []

    def is_nested(codes: Floats) -> bool:
        _, first, level = np.unique(codes, return_index=True, return_inverse=True)
        spans_clusters, instrument_varies = (
            np.bincount(level, column != column[first][level]) > 0
            for column in (sample.unit, sample.instrument)
        )
        return bool((instrument_varies & ~spans_clusters)[level].mean() > 0.5)

    columns = zip(settings.variables, sample.covariates, strict=False)
    return [variable.name for variable, codes in columns if variable.levels and is_nested(codes)]


@dataclass(frozen=True)
class GridAndFolds:
    """The rule that gives any subject an interval and a fold. It is decided from the training sample."""

    grid: Floats
    weight_unit: float  # Every weight is divided by this.
    fold_edges: list[Hashes]  # for each repeat, the hashes at which one fold ends and the next begins
    sampled_strata: Hashes | None  # in sorted order
    seed: int
    splits_clusters: bool  # whether a cluster's subjects may be in different folds
    has_copies: bool  # If so, they stay in one fold, or a model would be scored on rows that it had seen.
    keeps_exact_times: bool

    @classmethod
    def of(cls, sample: Records, grid: Floats, settings: Settings) -> "GridAndFolds":
        # The weights then add up to Kish's effective sample size, so that likelihoods have the right scale.
        relative = sample.weight / sample.weight.max()
        weight_unit = float(sample.weight.max() * (relative @ relative) / relative.sum())
        splits_clusters = settings.pooling == "pooled" and bool(nested_in_clusters(sample, settings))
        strata = np.unique(sample.stratum) if settings.grouping.strata else None
        layout = cls(
            grid,
            weight_unit,
            [],
            strata,
            settings.seed,
            splits_clusters,
            has_copies(sample),
            settings.models_the_effect,
        )
        if settings.clustered and not splits_clusters:
            layout = replace(layout, has_copies=False)
        units = pd.unique(layout._in_one_fold(sample))
        ranks = len(units) * np.arange(1, settings.folds_used) // settings.folds_used
        edges = [
            np.sort(rehash(units, settings.seed, FOLDS, repeat))[ranks]
            for repeat in range(settings.repeats_used)
        ]
        return replace(layout, fold_edges=edges)

    def _in_one_fold(self, records: Records) -> Hashes:
        if self.has_copies:
            return hash_of_rows(records.covariates)
        return records.key if self.splits_clusters else records.unit

    def fold_of(self, records: Records, repeat: int) -> Ints:
        """Return each subject's fold in one repeat of cross-fitting."""
        unit = self._in_one_fold(records)
        hashed, fold = rehash(unit, self.seed, FOLDS, repeat), np.zeros(len(unit), np.int8)
        for edge in self.fold_edges[repeat]:
            fold += hashed >= edge
        return fold

    def discretise(self, records: Records) -> SubjectData:
        """Place the subjects on the grid, and collapse their equal rows into patterns.

        A stratum's code becomes the last covariate. All the strata that the sample lacks share one code.
        """
        rows = Patterns(records.covariates, records.instrument, records.treatment.astype(float))
        if (strata := self.sampled_strata) is not None:
            code = np.searchsorted(strata, records.stratum)
            is_sampled = strata.take(code, mode="clip") == records.stratum
            as_covariate = np.where(is_sampled, code, len(strata)).astype(float)
            rows = replace(
                rows, covariates=[*rows.covariates, as_covariate], stratum=np.where(is_sampled, code, -1)
            )
        interval, start, stop = place_on_grid(self.grid, records.time, records.status), None, None
        if records.start is not None:
            start, stop = (
                np.where(np.isnan(each), NEVER, first_reaching(self.grid, each))
                for each in (records.start, records.stop)
            )
            # A censoring is placed at the nearest point of the grid, which may come before the change's.
            first_on, first_after = (
                np.where(each == NEVER, len(self.grid), np.minimum(each, interval)) for each in (start, stop)
            )
            rows = replace(rows, received=records.received, start=first_on, stop=first_after)
        patterns, pattern = collapse(rows)
        weight = records.weight / self.weight_unit
        exact = replace(records, covariates=[]) if self.keeps_exact_times else None
        subjects = Subjects(
            pattern, interval, records.status, weight, records.unit, records.stratum, start, stop, exact
        )
        return SubjectData(patterns, subjects)
