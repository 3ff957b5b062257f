"""The stage that joins several instruments into one score."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Floats, Hashes, divide, total
from ivsurv.estimators.instruments.comparison import Described
from ivsurv.estimators.instruments.weighting import Weighting, cross_products

from ...errors import InputError
from ...options import Options
from ...runtime.graph import defer, for_each_partition, sum_over
from ...runtime.runner import Runner
from ..frame import kept_frame
from ..read.ledger import entry
from ..several import InstrumentColumns, SeveralInstruments, with_score
from ..valid import ValidCohort
from ..validate.repeats import count_distinct, distinct_in

# So many strata are small ones, such as families, whose members have related instruments.
_MANY_STRATA = 100


def instrument_from_several(cohort: ValidCohort, options: Options, runner: Runner) -> ValidCohort:
    """Replace the instruments in the frame by their score. They are kept apart, for one last pass."""
    frame, rules, subjects = cohort.frame, cohort.survey.rules, sum(cohort.sizes)
    names = [rules.columns[role] for role in rules.several_instruments]
    known, totals = np.array(
        [cohort.survey.profile.instruments[role] for role in rules.several_instruments]
    ).T
    means = divide(totals, known)
    unit, large_strata = _grouping(frame, runner)
    (columns,) = runner.persist(
        [defer(InstrumentColumns, cohort.shared_codings, means, unit, large_strata, options.seed)]
    )
    given = options.instrument_weights
    weights = np.array(list(given.values())) if isinstance(given, dict) else None
    fitting = defer(Weighting.of, sum_over(frame, _cross_products, columns), len(names), subjects, weights)
    (shared_weighting,) = runner.persist([fitting])
    (weighting,) = runner.compute([shared_weighting])
    if not (weighting.varies * weighting.overall).any():
        raise InputError(
            "The score of the instruments is the same for all subjects with the same covariates, so there is "
            "nothing to compare. Check `instrument`, `covariates` and `where`."
        )
    ledger = [entry("constant_instrument", names[index]) for index in np.flatnonzero(weighting.varies == 0)]
    if missing := int(subjects * len(names) - known.sum()):
        ledger.append(entry("missing_instruments", rows=missing))
    partitions = for_each_partition(frame, with_score, columns, shared_weighting)
    described = Described(names, np.where(known > 0, means, np.nan), known.astype(int).tolist())
    return replace(
        cohort,
        frame=kept_frame(partitions, cohort.source.is_large, runner),
        ledger=[*cohort.ledger, *ledger],
        several=SeveralInstruments(
            frame, columns, shared_weighting, described, "stratum" in frame.columns and not len(large_strata)
        ),
    )


def _grouping(frame: dd.DataFrame, runner: Runner) -> tuple[str, Hashes]:
    """Return the column of the largest groups whose subjects are related, and the strata if they are few."""
    unit, no_strata = "cluster" if "cluster" in frame.columns else "key", np.zeros(0, np.uint64)
    if "stratum" not in frame.columns:
        return unit, no_strata
    strata, units = runner.compute(
        [count_distinct(for_each_partition(frame, distinct_in, [name])) for name in ("stratum", unit)]
    )
    if strata.distinct < _MANY_STRATA:
        return unit, np.unique(np.concatenate(runner.compute(for_each_partition(frame, _strata_in))))
    return "stratum" if strata.distinct < units.distinct else unit, no_strata


def _strata_in(partition: pd.DataFrame) -> Hashes:
    return np.unique(partition["stratum"].to_numpy())


def _cross_products(partition: pd.DataFrame, columns: InstrumentColumns) -> Floats:
    products = None
    for _, subjects in columns.in_pieces(partition):
        products = total([products, cross_products(subjects)])
    assert products is not None
    return products
