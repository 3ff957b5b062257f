"""Codings of a binary role that look usable, and would give a wrong number in silence."""

import re

from ..read.source import Source
from ..values.cells import keys_of
from .named import NO, YES, F
from .survey import Survey

_CENSORED = r"cnsr|censor|censur|zensi|zensur|cens(?![a-z])|(?<![a-z])cens(?!us)"
_ALIVE = re.compile(r"(?:(?:is|still)[ _.]?)?alive|survived|living|event.free")
_NEGATED = re.compile(rf"\b(?:un|non|not|no|nicht)[- ]?(?:{_CENSORED})")
# As in the label "Status (0 = censored, 1 = dead)".
_ZERO_IS_CENSORED = re.compile(rf"\b(?:0|no)\s*(?:[=:-]|if|for)\s*['\"]?(?:right.)?(?:{_CENSORED})")
_ONE_IS_CENSORED = re.compile(rf"\b(?:1|yes)\s*(?:[=:-]|if|for)\s*['\"]?(?:right.)?(?:{_CENSORED})")


def misleading_coding(role: str, source: Source, found: Survey) -> str | None:
    """Why 1 or yes cannot be taken at its word, in a column whose option names no value."""
    name = found.rules.columns[role]
    labels = source.layout.value_labels.get(name, {})
    zero, one = (labels.get(code, "").casefold() for code in (0.0, 1.0))
    if labels and (keys_of([zero])[0] in YES[1:] or keys_of([one])[0] in NO[1:]):
        return "labels 0 as yes or 1 as no"
    if role != "event":
        return None
    label = source.layout.labels.get(name, "").casefold()
    advice = "so 1 may mean censored, as in ADaM's CNSR, where the event is 0"
    if re.search(_CENSORED, name.casefold()):
        return f"has a name that speaks of censoring, {advice}"
    if _says_censored(one) or _ALIVE.fullmatch(one.strip()) or _NEGATED.search(zero):
        return "labels 1 as censored"
    explained = _says_censored(zero) or _ZERO_IS_CENSORED.search(label)
    if _ONE_IS_CENSORED.search(label) or (re.search(_CENSORED, label) and not explained):
        return f"has a label that speaks of censoring, {advice}"
    return None


def _says_censored(label: str) -> bool:
    return bool(re.search(_CENSORED, label)) and not _NEGATED.search(label)


def is_blank_for_no(role: str, found: Survey) -> bool:
    """Whether the column has gaps, and nothing but yes between them."""
    if found.rules.kinds.get(role) != "binary":
        return False
    column, profile = found.profile.columns[role], found.profile
    gaps = profile.rows(role, "missing").count or profile.excluded[f"missing {role}"]
    filled = column.numbers + column.words.count
    # One word alone, such as X, is a tick.
    is_tick = (
        len(column.counts or ()) == 1 and bool(column.words) and column.spelt_words[0].lower() not in (*NO, F)
    )
    return bool(gaps and filled) and (profile.rows(role, "yes").count == filled or is_tick)
