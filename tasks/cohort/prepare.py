"""The stage that reads a cohort, validates it and makes it a Dask frame.

Workers examine each partition, and their profiles are added up. From that sum the client finds every problem,
and decides how each covariate is coded. Workers then encode the partitions.
"""

from collections.abc import Sequence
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
from .read.source import Input, read_input
from .valid import ValidCohort
from .validate.account import account_for
from .validate.checks import cohort_problems, row_problems
from .validate.covariates import decide_coding
from .validate.encode import encode_partitions
from .validate.rules import kinds_of, make_rules, option_problems, stated_conventions
from .validate.survey import survey, written_out


def validate_cohort(data: object, options: Options, runner: Runner) -> ValidCohort:
    """Return the valid cohort, or raise one error with its problems.

    `data` is a frame, the path or URL of a file, a folder or a glob, or an `Input` that has been read.
    """
    naming = naming_of(options)
    source = (data if isinstance(data, Input) else read_for(data, [options], runner)).source(naming)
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


def read_for(data: object, analyses: Sequence[Options], runner: Runner) -> Input:
    """Read the columns of some analyses, whose `reading_options` must agree."""
    return read_input(data, list(map(naming_of, analyses)), request_for(analyses), runner)


def reading_options(options: Options) -> tuple[int, str | None, str | None, str | None, bool | None]:
    return options.partition_rows, options.encoding, options.delimiter, options.sheet, options.row_names


def request_for(analyses: Sequence[Options]) -> Request:
    names, binary = dict[str, str](), dict[str, None]()
    for options in analyses:
        naming, kinds = naming_of(options), kinds_of(options)
        names |= naming.options
        binary |= {name: None for role, name in naming.roles.items() if kinds.get(role) == "binary"}
    return Request(tuple(names), *reading_options(analyses[0]), tuple(binary))


def naming_of(options: Options) -> Naming:
    roles = {role: name for role in ROLES if isinstance(name := getattr(options, role), str)}
    if options.id == "":
        del roles["id"]
    if options.instruments:
        roles.pop("instrument", None)
    listed = {
        "instrument": options.instruments,
        "covariates": options.all_covariates,
        "strata": options.strata,
        "censor_date": [name for name in options.censor_date if not fixed_date(name)],
    }
    roles |= {f"{option}{index}": name for option in listed for index, name in enumerate(listed[option])}
    filtered = columns_in(parse_filter(options.where)) if options.where else []
    return Naming(roles, options.by, tuple(filtered), presumes_ids=options.id is None)
