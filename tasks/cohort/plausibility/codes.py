"""Codes and names that would be read as something that they may not mean."""

import re
from collections.abc import Iterator, Sequence

from ..frame import covariate_column
from ..read.ledger import Entry, entry
from ..read.source import Source
from ..validate.checks import shown_codes
from ..validate.covariates import Coding
from ..validate.named import NO, YES
from ..validate.survey import Survey
from ..values.cells import CellValue
from ..values.codes import codes_for_unknown

_UNKNOWN = re.compile(
    r"unk.*|unbekannt|inconnue?|desconocid[oa]|onbekend|uncertain|unclear|unsure|undetermined|indeterminate"
    r"|missing.*|pending|no (data|information|record)|(do ?n.?t|do not) know|d/?k|n/?[kd]|u|\?+"
    r"|not (known|recorded|stated|reported|available|documented|specified|assessed)"
)
_ALIVE = re.compile(
    r"\b(alive|living|survived|survivor|surviving|vivant|vivo|lebt|lebend|levend)\b"
    r"|free\b(?! surv)|\b(no event|not dead|event ?less)\b"
)
# As in "dead or alive" and "discharged alive", where 1 is the event after all.
_ALSO_THE_EVENT = re.compile(r"(?<!not )dead|died|discharg")
# The rarer spellings of merged values must hold so many rows, and such a share of the cohort.
_FEWEST_MERGED, _LEAST_SHARE_MERGED = 5, 0.01


def unknown_codes(source: Source, found: Survey) -> Iterator[Entry]:
    """Look among the values of a binary role that count as no only because its option does not name them."""
    for role in found.rules.roles_read_as("binary"):
        name, rest = found.rules.columns[role], found.unnamed_values(role)
        if not found.rules.keys(f"{role}_value"):
            continue
        labels = source.layout.value_labels.get(name, {})
        words = {key: key if isinstance(key, str) else labels.get(key, "") for key in rest}
        words = {key: word.strip().lower() for key, word in words.items()}
        doubted = {
            *codes_for_unknown(rest),
            *(key for key, word in words.items() if _UNKNOWN.fullmatch(word)),
        }
        # Beside a plain no, a third answer is something else.
        if not set(words.values()).isdisjoint(NO):
            doubted |= {key for key, word in words.items() if (word or key in YES) and word not in NO}
        if doubted:
            counts = {key: rows for key, rows in rest.items() if key in doubted}
            yield entry(
                "unknown_code", name, levels=shown_codes(counts), rows=sum(counts.values()), detail=role
            )


def event_means_alive(found: Survey) -> Iterator[Entry]:
    name = found.rules.columns.get("event")
    if name and not found.rules.keys("event_value"):
        words = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)).lower()
        if _ALIVE.search(words) and not _ALSO_THE_EVENT.search(words):
            yield entry("event_means_alive", name)


def merged_levels(found: Survey, codings: Sequence[Coding]) -> Iterator[Entry]:
    categories = {
        found.rules.columns[covariate_column(at)] for at, each in enumerate(codings) if each.covariate.levels
    }
    least = max(_FEWEST_MERGED, _LEAST_SHARE_MERGED * sum(found.profile.sizes))
    for name in sorted(found.labels(categories) & found.profile.written.keys()):
        changes = found.respelling(name, categories)
        groups = [group for group in changes.merged_groups if not _are_one_value(group)] if changes else []
        if sum(sum(group.values()) - max(group.values()) for group in groups) >= least:
            merged: dict[CellValue, int] = {
                spelling: rows for group in groups for spelling, rows in group.items()
            }
            levels = shown_codes(merged) if name in categories else {}
            yield entry("merged_levels", name, levels=levels, rows=sum(merged.values()))


def _are_one_value(spellings: dict[str, int]) -> bool:
    """Nobody means different things by Male and MALE, or by 1 and 1.0. They do by AA and Aa."""
    if len({re.sub(r"\.0*$", "", each) for each in spellings}) == 1:
        return True
    word = next(iter(spellings)).lower()
    is_a_word = word in (*YES, *NO) or len(set(filter(str.isalpha, word))) > 2
    return is_a_word and all(
        each in (word, word.upper(), word.title(), word.capitalize()) for each in spellings
    )
