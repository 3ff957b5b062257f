"""The stage that reads a cohort, validates it and makes it a Dask frame.

Workers examine each partition, and their profiles are added up. From that sum the client finds every problem,
and decides how each covariate is coded. Workers then encode the partitions.
"""

from dataclasses import replace
from functools import cache, partial

from ..errors import InputError
from ..options import Options
from ..options.cohort import fixed_date
from ..options.roles import ROLES
from ..options.row_filter import columns_in, parse_filter
from ..runtime.graph import constant
from ..runtime.runner import Runner
from .frame import covariate_column, kept_frame, numbered
from .plausibility.search import better_remedies
from .plausibility.stray_rows import row_of_totals, stray_row
from .read.columns import Naming, role_conflicts
from .read.request import Request
from .read.source import open_source
from .valid import ValidCohort
from .validate.account import account_for
from .validate.checks import cohort_problems, row_problems
from .validate.covariates import decide_coding
from .validate.encode import encode_partitions
from .validate.rules import kinds_of, make_rules, option_problems, stated_conventions
from .validate.survey import survey, written_out


def validate_cohort(data: object, options: Options, runner: Runner) -> ValidCohort:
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
    if not source.partitions:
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
    (shared_codings,) = runner.persist([constant(tuple(codings))])
    partitions = numbered(encode_partitions(found, shared_codings), found.profile.sizes)
    return ValidCohort(
        kept_frame(partitions, source.is_large, runner),
        list(filter(None, found.profile.sizes)),
        # This lets the workers forget the rows in their earlier forms.
        replace(source, partitions=[]),
        replace(found, screened=[]),
        codings,
        shared_codings,
        ledger,
        excluded=dict(sorted(found.profile.excluded.items())),
    )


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
    listed = {
        "covariates": options.all_covariates,
        "strata": options.strata,
        "censor_date": [name for name in options.censor_date if not fixed_date(name)],
    }
    roles |= {f"{option}{index}": name for option in listed for index, name in enumerate(listed[option])}
    filtered = columns_in(parse_filter(options.where)) if options.where else []
    return Naming(roles, options.by, tuple(filtered), presumes_ids=options.id is None)
