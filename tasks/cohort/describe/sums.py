"""The description of a cohort: sums over each partition, added up. Nothing is weighted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivsurv.estimators.settings import MOST_LEVELS_DESCRIBED, Variable

from ..frame import analysed_columns, covariate_column, treatment_column
from ..read.ledger import Entry
from ..validate.covariates import Coding
from ..values.hashing import hash_rows, hash_values
from .balance import balance_of
from .copies import Copies
from .description import Characteristic, Description, Group, Providers, Uptake


@dataclass(frozen=True)
class CohortSums:
    """Arrays start with two axes: instrument group and treatment."""

    by_status: NDArray[Any]
    # For a category, subjects by listed level, then the rest.
    # For a number, the count, sum and sum of squares about its centre.
    covariates: list[NDArray[Any]]
    treatment: NDArray[Any]  # as for a number
    total_time: float
    # Of the time and the instrument; `highest` also of the time of an event.
    lowest: NDArray[Any]
    highest: NDArray[Any]
    extents: NDArray[Any]  # the lowest and the highest value, of the treatment and then of each covariate
    row_hash: int
    key_hash: int
    copies: Copies
    copies_of_outcomes: Copies


class Splits(NamedTuple):
    """The values above which a number is in group 1 of the tables. A binary column has none."""

    instrument: float | None
    treatment: float | None


def sum_partition(partition: pd.DataFrame, codings: Sequence[Coding], splits: Splits) -> CohortSums:
    columns, first_row = analysed_columns(partition), partition.index[0]
    time, status, instrument = columns["time"], columns["status"], columns["instrument"]
    treatment = columns[treatment_column(partition)]
    cell = 2 * (instrument > (splits.instrument or 0)) + (treatment > (splits.treatment or 0))
    members = (cell == np.arange(4)[:, None]).astype(np.float64)
    sizes = members.sum(axis=1)

    def tabulate(codes: NDArray[Any], levels: int) -> NDArray[Any]:
        return np.bincount(cell * levels + codes.astype(np.intp), minlength=4 * levels).reshape(2, 2, levels)

    def moments(values: NDArray[Any], centre: float) -> NDArray[Any]:
        centred, missing = values - centre, np.isnan(values)
        centred[missing] = 0
        powers = [sizes - np.bincount(cell[missing], minlength=4), members @ centred, members @ centred**2]
        return np.stack(powers, axis=-1).reshape(2, 2, 3)

    covariates = []
    for index, coding in enumerate(codings):
        values = columns[covariate_column(index)]
        if coding.covariate.levels:
            listed = coding.order[:MOST_LEVELS_DESCRIBED]
            places = np.full(len(coding.order), len(listed))
            places[listed] = np.arange(len(listed))
            covariates.append(tabulate(places[values.astype(np.intp)], len(listed) + 1))
        else:
            covariates.append(moments(values, coding.centre))
    # A derived instrument comes from sums, whose last digits depend on the partitioning.
    origin = columns.get("provider", columns.get("instruments", instrument))
    derived = ("key",) if origin is instrument else ("key", "instrument")
    analysed = [values for name, values in columns.items() if name not in derived]
    measured = [treatment, *(columns[covariate_column(index)] for index in range(len(codings)))]
    return CohortSums(
        tabulate(status, 3),
        covariates,
        moments(treatment.astype(float), splits.treatment or 0.0),
        float(time.sum()),
        np.array([time.min(), instrument.min()]),
        np.array([time.max(), instrument.max(), time[status == 1].max(initial=0)]),
        np.array([(np.fmin.reduce(values), np.fmax.reduce(values)) for values in measured], float),
        hash_rows(analysed, first_row),
        hash_rows([columns["key"]], first_row),
        Copies.among(hash_values(analysed), time),
        Copies.among(hash_values([time, status, origin]), time),
    )


def add_sums(parts: Sequence[CohortSums]) -> CohortSums:
    lowest, highest = np.array([part.extents for part in parts]).T
    return CohortSums(
        np.sum([part.by_status for part in parts], axis=0),
        [np.sum(tables, axis=0) for tables in zip(*(part.covariates for part in parts), strict=True)],
        np.sum([part.treatment for part in parts], axis=0),
        math.fsum(part.total_time for part in parts),
        np.min([part.lowest for part in parts], axis=0),
        np.max([part.highest for part in parts], axis=0),
        np.column_stack([np.fmin.reduce(lowest, axis=1), np.fmax.reduce(highest, axis=1)]),
        sum(part.row_hash for part in parts) % 2**64,
        sum(part.key_hash for part in parts) % 2**64,
        sum((part.copies for part in parts[1:]), parts[0].copies),
        sum((part.copies_of_outcomes for part in parts[1:]), parts[0].copies_of_outcomes),
    )


def describe_cohort(
    sums: CohortSums,
    codings: Sequence[Coding],
    *,
    excluded: dict[str, int],
    clusters: int | None,
    strata: int | None,
    assumed_untreated: int,
    splits: Splits,
    treatment: str,
    providers: Providers | None,
    ledger: list[Entry],
) -> Description:
    censored, events, competing = sums.by_status.sum(axis=(0, 1)).tolist()
    sizes = sums.by_status.sum(axis=2)
    subjects = int(sizes.sum())
    (first, least), (last, most, last_event) = sums.lowest.tolist(), sums.highest.tolist()
    dose = None
    if splits.treatment is not None:
        (dose,) = _characteristics(
            Coding(Variable(treatment), centre=splits.treatment), sums.treatment, sizes
        )
    return Description(
        rows_read=subjects + sum(excluded.values()),
        rows_excluded=excluded,
        rows_analysed=subjects,
        subjects=subjects,
        events=events,
        competing_events=competing,
        censored=censored,
        clusters=clusters,
        strata=strata,
        assumed_untreated=assumed_untreated,
        follow_up={"min": first, "max": last, "mean": sums.total_time / subjects, "last_event": last_event},
        instrument_range={"min": least, "max": most},
        instrument_split=splits.instrument,
        treatment_split=splits.treatment,
        dose=dose,
        providers=providers,
        compliance=[
            Uptake(instrument=z, treatment=a, subjects=int(sizes[z, a]), events=int(sums.by_status[z, a, 1]))
            for z in (0, 1)
            for a in (0, 1)
        ],
        levels={each.name: len(each.levels) for coding in codings if (each := coding.covariate).levels},
        baseline=[
            row
            for coding, table in zip(codings, sums.covariates, strict=True)
            for row in _characteristics(coding, table, sizes)
        ],
        ledger=ledger,
    )


def _characteristics(coding: Coding, table: NDArray[Any], sizes: NDArray[Any]) -> list[Characteristic]:
    # Overall, then the instrument's groups, then the treatment's.
    tables, totals = (
        [array.sum(axis=(0, 1)).tolist(), *array.sum(axis=1).tolist(), *array.sum(axis=0).tolist()]
        for array in (table, sizes)
    )
    rows = []
    listed: list[str | None] = [
        coding.covariate.levels[code] for code in coding.order[:MOST_LEVELS_DESCRIBED]
    ]
    for index, level in enumerate(listed or [None]):
        groups = [
            _number_group(sums, total, coding) if level is None else _level_group(sums[index], total)
            for sums, total in zip(tables, totals, strict=True)
        ]
        rows.append(
            Characteristic(
                covariate=coding.covariate.name,
                level=level,
                overall=groups[0],
                by_instrument=balance_of(groups[1:3]),
                by_treatment=balance_of(groups[3:]),
            )
        )
    return rows


def _number_group(sums: list[float], subjects: int, coding: Coding) -> Group:
    count, total, squares = sums
    mean = coding.centre + total / count if count else None
    spread = squares - total * total / count if count else 0.0
    # What rounding leaves of a constant's spread is not a variance.
    if spread <= 1e-12 * squares:
        spread = 0.0
    sd = math.sqrt(spread / (count - 1)) if count > 1 else None
    ones = percent = None
    if coding.covariate.is_indicator and mean is not None:
        ones = round(mean * count)
        percent = 100 * ones / count
    return Group(mean=mean, sd=sd, missing=subjects - int(count), count=ones, percent=percent)


def _level_group(count: int, subjects: int) -> Group:
    return Group(
        mean=None, sd=None, missing=None, count=count, percent=100 * count / subjects if subjects else None
    )
