"""The stage that describes a valid cohort, and settles the doubts that the description raises."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivsurv.estimators.settings import Grouping

from ..options import Options
from ..runtime.graph import for_each_partition, item, tree_reduce
from ..runtime.runner import Runner
from .describe.sums import CohortSums, Splits, add_sums, describe_cohort, sum_partition
from .frame import unit_column
from .plausibility.search import doubts_from_survey
from .plausibility.verdict import settle
from .prepared import Extent, PreparedCohort
from .read.columns import normalised
from .several import SeveralInstruments
from .valid import ValidCohort
from .validate.covariates import Coding
from .validate.repeats import Occurrences, count_distinct, distinct_in
from .validate.survey import Survey


def summarise_cohort(cohort: ValidCohort, options: Options, runner: Runner) -> PreparedCohort:
    frame, found, codings, unit = cohort.frame, cohort.survey, cohort.codings, unit_column(cohort.frame)
    of_instrument = _mean_score(cohort.several, runner) if cohort.several else _split_of("instrument", found)
    splits = Splits(of_instrument, _split_of("treatment", found))
    groupings = dict.fromkeys([("cluster",), (unit,), ("stratum",), (unit, "stratum")])
    counted = [names for names in groupings if set(names) <= set(frame.columns)]
    parts = for_each_partition(frame, _summarise, cohort.shared_codings, splits, counted)
    sums, *counts = runner.compute(
        [
            tree_reduce(add_sums, [item(part, 0) for part in parts]),
            *(
                count_distinct([item(item(part, 1), index) for part in parts])
                for index in range(len(counted))
            ),
        ]
    )
    distinct = {names: each.distinct for names, each in zip(counted, counts, strict=True)}
    doubts = doubts_from_survey(cohort.source, found, codings, sums)
    description = describe_cohort(
        sums,
        codings,
        excluded=cohort.excluded,
        clusters=distinct.get(("cluster",)),
        strata=distinct.get(("stratum",)),
        assumed_untreated=found.profile.rows("treatment", "assumed untreated").count,
        splits=splits,
        treatment=found.rules.columns["treatment"],
        providers=cohort.providers,
        ledger=settle([*cohort.ledger, *doubts], options.accept),
    )
    of_treatment, *extents = (Extent(*each) for each in sums.extents.tolist())
    return PreparedCohort(
        frame=frame,
        sizes=tuple(cohort.sizes),
        covariates=tuple(coding.covariate for coding in codings),
        fingerprint=_fingerprint(sums, codings),
        key_hash=sums.key_hash,
        description=description,
        extents={coding.covariate.name: extent for coding, extent in zip(codings, extents, strict=True)},
        treatment_extent=of_treatment,
        grouping=Grouping(
            subjects=description["subjects"],
            clusters=distinct.get((unit,)),
            strata=description["strata"],
            clusters_by_stratum=distinct.get((unit, "stratum")),
        ),
        compared_within=cohort.compared_within,
        several=cohort.several,
    )


def _mean_score(several: SeveralInstruments, runner: Runner) -> float:
    (weights,) = runner.compute([several.weighting.overall])
    return float(f"{np.nan_to_num(several.described.means) @ weights:.9g}")


def _split_of(role: str, found: Survey) -> float | None:
    """Return the mean of a number. That of a provider's instrument is 0, and a binary column needs none."""
    if found.rules.kinds[role] != "number":
        return 0.0 if found.rules.kinds[role] == "category" else None
    # Rounded, so that the order of the sum cannot move a value that equals the mean to the other side.
    return float(f"{found.profile.columns[role].total / sum(found.profile.sizes):.12g}")


def _summarise(
    partition: pd.DataFrame, codings: Sequence[Coding], splits: Splits, counted: Sequence[Sequence[str]]
) -> tuple[CohortSums, list[Occurrences]]:
    return sum_partition(partition, codings, splits), [distinct_in(partition, names) for names in counted]


def _fingerprint(sums: CohortSums, codings: Sequence[Coding]) -> str:
    levels = [list(map(normalised, coding.covariate.levels)) or None for coding in codings]
    return hashlib.sha256(repr((sums.row_hash, sums.by_status.tolist(), levels)).encode()).hexdigest()
