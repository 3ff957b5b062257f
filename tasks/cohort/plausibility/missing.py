"""Missing values whose pattern says that they are not missing by chance."""

import math
from collections.abc import Iterator, Sequence

from scipy import special

from ..frame import covariate_column
from ..read.columns import option_of
from ..read.ledger import Entry, Kind, entry
from ..validate.completeness import ALL_ROWS, ARMS, FILLING, OUTCOMES
from ..validate.covariates import Coding
from ..validate.survey import Survey

_NEARLY_ALL, _BY_CHANCE = 0.8, 0.002
# A group's missing share must exceed the others' by so much, and by so many standard errors.
_LEAST_DIFFERENCE, _LEAST_Z = 0.05, 4


def sparse_covariates(found: Survey, codings: Sequence[Coding]) -> Iterator[Entry]:
    subjects = sum(found.profile.sizes)
    for index, coding in enumerate(codings):
        role, name = covariate_column(index), coding.covariate.name
        column = found.profile.columns[role]
        known = column.numbers + (column.words.count if coding.covariate.levels else 0)
        # One value among blanks is a tick, such as that of a rare diagnosis.
        if not known or (column.counts is not None and len(column.counts) < 2):
            continue
        if 2 * known <= subjects and _chance_of_the_pattern(role, found, known / subjects) < _BY_CHANCE:
            yield entry("written_once", name, rows=subjects - known, among=subjects)
        elif subjects - known >= _NEARLY_ALL * subjects:
            yield entry("mostly_missing", name, rows=subjects - known, among=subjects, warning=True)


def _chance_of_the_pattern(role: str, found: Survey, share: float) -> float:
    """Return how often a `share` of cells, filled at random, would look so like the first cells of blocks.

    The first row is then filled, filled cells are seldom neighbours, and the values are in order or distinct.
    """
    filled, neighbours, rises, falls = (found.profile.rows(role, trait) for trait in FILLING)
    column, count = found.profile.columns[role], filled.count
    if 2 * neighbours.count > count:
        return 1.0
    chance = float(special.pdtr(neighbours.count, count * share)) * (share if 0 in filled.first else 1)
    is_sorted = column.numbers and not (rises and falls)
    are_distinct = column.words and len(column.counts or ()) == count
    return chance / (math.factorial(min(count, 10)) / 2 if is_sorted or are_distinct else 1)


def unevenly_missing(found: Survey) -> dict[str, Entry]:
    """Return, by role, the outcome or the arm in which its value is most clearly missing more often."""
    counts, findings = found.profile.completeness, {}
    for role in filter({role for role, _ in counts}.__contains__, found.rules.columns):
        excess = {
            group: _excess([(counts[role, each], counts[ALL_ROWS, each]) for each in groups], position)
            for groups in (OUTCOMES, ARMS)
            for position, group in enumerate(groups)
        }
        group = max(excess, key=excess.__getitem__)
        if excess[group] > _LEAST_Z:
            findings[role] = entry(
                _kind(role, group, found),
                found.rules.columns[role],
                rows=counts[role, group],
                among=counts[ALL_ROWS, group],
                detail=group,
            )
    return findings


def _excess(groups: list[tuple[int, int]], position: int) -> float:
    """Return the z statistic of one group's share against the others', or 0 if they differ little."""
    missing, size = groups[position]
    all_missing, everyone = map(sum, zip(*groups, strict=True))
    if size in (0, everyone):
        return 0.0
    difference, share = missing / size - (all_missing - missing) / (everyone - size), all_missing / everyone
    if difference < _LEAST_DIFFERENCE:
        return 0.0
    return difference / math.sqrt(share * (1 - share) * (1 / size + 1 / (everyone - size)))


def _kind(role: str, group: str, found: Survey) -> Kind:
    if option_of(role) in ("time", "exit_date", "censor_date") and group == OUTCOMES[0]:
        return "missing_if_censored"
    if role == "treatment" and group == ARMS[0] and found.rules.kinds[role] == "binary":
        return "missing_in_controls"
    return "missing_unevenly"
