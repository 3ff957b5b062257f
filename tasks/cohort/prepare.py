"""Read, validate and partition a cohort.

Workers screen each partition, and their profiles are added up. From that sum the client finds every problem
and decides how each covariate is coded. Workers then encode the partitions and describe them.
"""

import hashlib
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ivsurv.estimators.settings import Grouping

from ..errors import InputError
from ..options import Options
from ..options.cohort import fixed_date
from ..options.row_filter import columns_in, parse_filter
from ..runtime.graph import defer, tree_reduce
from ..runtime.persistence import persist_and_wait
from ..runtime.runner import Runner
from .describe.sums import Splits, Sums, add_sums, describe_cohort, sum_partition
from .frame import covariate_column, frame_of
from .plausibility.findings import better_remedies, doubts_from_survey
from .plausibility.stray_rows import row_of_totals, stray_row
from .plausibility.verdict import settle
from .prepared import Extent, PreparedCohort
from .providers.passes import with_providers
from .read.columns import ROLES, Naming, role_conflicts
from .read.layout import Request, normalised
from .read.ledger import Entry
from .read.source import Source, open_source
from .validate.account import account_for
from .validate.checks import cohort_problems, row_problems
from .validate.covariates import Coding, decide_coding
from .validate.encode import encode_partitions
from .validate.repeats import Occurrences, count_distinct
from .validate.rules import kinds_of, make_rules, option_problems, stated_conventions
from .validate.survey import Survey, survey, written_out
from .values.hashing import combine_hashes


def prepare_cohort(data: Any, options: Options, runner: Runner) -> PreparedCohort:
    """Return the valid cohort, or raise one error with its problems.

    `data` is a pandas or Dask frame, or the path or URL of a file, a folder or a glob.
    """
    naming = _naming(options)
    source = open_source(data, naming, _request(options, naming), runner)
    stated = stated_conventions(options, source)
    rules_under = cache(partial(make_rules, options, naming, source))
    problems = [
        *source.problems,
        *role_conflicts(naming, source.columns),
        *option_problems(options, naming, source, rules_under(stated)),
    ]
    if not source.portions:
        raise InputError(*problems, "The data have no rows.")
    found = survey(source, rules_under, stated, options.decimal is not None, runner)
    if totals := row_of_totals(found):
        raise InputError(*problems, totals)
    problems += row_problems(source, found, better_remedies(found))
    if options.count:
        if problems:
            raise InputError(*problems)
        source, found = written_out(source, found, runner)
    problems += cohort_problems(source, found, options.shift is not None)
    codings = []
    for index, name in enumerate(naming.covariates):
        if (role := covariate_column(index)) in found.profile.columns:
            try:
                codings.append(decide_coding(name, role, source, found, name == naming.by))
            except InputError as error:
                problems += error.args
    if problems:
        raise InputError(*filter(None, [stray_row(source, found)]), *problems)
    ledger = account_for(source, found, codings, options.time_unit or "days")
    return _finish(source, found, codings, ledger, options, runner)


def _request(options: Options, naming: Naming) -> Request:
    kinds = kinds_of(options)
    binary_columns = [name for role, name in naming.roles.items() if kinds.get(role) == "binary"]
    return Request(
        tuple(naming.options),
        options.partition_rows,
        options.encoding,
        options.delimiter,
        options.sheet,
        options.row_names,
        tuple(binary_columns),
    )


def _naming(options: Options) -> Naming:
    roles = {role: name for role in ROLES if isinstance(name := getattr(options, role), str)}
    if options.id == "":
        del roles["id"]
    filtered = columns_in(parse_filter(options.where)) if options.where else []
    return Naming(
        roles,
        options.all_covariates,
        options.by,
        options.strata,
        tuple(name for name in options.censor_date if not fixed_date(name)),
        tuple(filtered),
        options.id is None,
    )


def _finish(
    source: Source,
    found: Survey,
    codings: list[Coding],
    ledger: list[Entry],
    options: Options,
    runner: Runner,
) -> PreparedCohort:
    profile = found.profile
    # One task holds the codings, so that 100,000 levels do not travel with every partition's.
    shared_codings = persist_and_wait(defer(tuple, codings), runner)
    encoded = encode_partitions(source, found, shared_codings, runner)
    by_provider = with_providers(encoded, found, codings, shared_codings, options, source.is_small, runner)
    partitions, ledger = by_provider.partitions, [*ledger, *by_provider.ledger]
    splits = Splits(_split_of("instrument", found), _split_of("treatment", found))
    partial_sums = [
        defer(sum_partition, each.job, shared_codings, splits, each.rows.start) for each in partitions
    ]
    unit = "unit" if by_provider.are_units else "cluster"
    is_present = {
        "cluster": bool(options.cluster),
        "unit": by_provider.are_units,
        "stratum": bool(options.strata or by_provider.compared_within),
    }
    groupings = dict.fromkeys([("cluster",), (unit,), ("stratum",), (unit, "stratum")])
    counted = [names for names in groupings if all(is_present[name] for name in names)]
    sums, *counts = runner.compute(
        [
            tree_reduce(add_sums, partial_sums),
            *(
                count_distinct([defer(_units_of, each.job, names) for each in partitions])
                for names in counted
            ),
        ]
    )
    distinct = {names: each.distinct for names, each in zip(counted, counts, strict=True)}
    description = describe_cohort(
        sums,
        codings,
        excluded=dict(sorted(profile.excluded.items())) | by_provider.excluded,
        clusters=distinct.get(("cluster",)),
        strata=distinct.get(("stratum",)),
        assumed_untreated=profile.rows("treatment", "assumed untreated").count,
        splits=splits,
        treatment=found.rules.columns["treatment"],
        providers=by_provider.providers,
        ledger=settle([*ledger, *doubts_from_survey(source, found, codings, sums)], options.accept),
    )
    of_treatment, *extents = (Extent(*each) for each in sums.extents.tolist())
    return PreparedCohort(
        frame=frame_of([each.job for each in partitions], sums.columns),
        sizes=tuple(len(each.rows) for each in partitions),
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
        compared_within=by_provider.compared_within,
    )


def _split_of(role: str, found: Survey) -> float | None:
    """Return the mean of a number. That of a provider's instrument is 0, and a binary column needs none."""
    if found.rules.kinds[role] != "number":
        return 0.0 if found.rules.kinds[role] == "category" else None
    # Rounded, so that the order of the sum cannot move a value that equals the mean to the other side.
    return float(f"{found.profile.columns[role].total / sum(found.profile.sizes):.12g}")


def _units_of(partition: pd.DataFrame, names: Sequence[str]) -> Occurrences:
    hashes = pd.unique(combine_hashes([partition[name].to_numpy() for name in names]))
    return Occurrences(hashes, np.arange(len(hashes)))


def _fingerprint(sums: Sums, codings: Sequence[Coding]) -> str:
    levels = [list(map(normalised, coding.covariate.levels)) or None for coding in codings]
    return hashlib.sha256(repr((sums.row_hash, sums.by_status.tolist(), levels)).encode()).hexdigest()
