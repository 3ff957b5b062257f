"""A doubt stops the run, unless `accept` names it."""

import json
from collections.abc import Collection, Iterable

from ...errors import InputError
from ...options.doubts import DOUBTS
from ..describe.sentences import as_warning
from ..read.columns import normalised
from ..read.ledger import Entry, Kind


def is_accepted(kind: Kind, column: str | None, accept: Collection[str]) -> bool:
    """A kind alone accepts the doubt in every column."""
    named = (each.partition(":") for each in accept)
    return any(
        own.strip() == kind and normalised(name) in ("", normalised(column or "")) for own, _, name in named
    )


def settle(entries: Iterable[Entry], accept: Collection[str]) -> list[Entry]:
    """Return the entries with each doubt marked as accepted, or raise an error with those that are not."""
    ledger: list[Entry] = [each | {"accepted": True} if each["kind"] in DOUBTS else each for each in entries]
    problems = [
        f"{as_warning(each)} If the data are right as they stand, say so with `accept = {_spelt(each)}`."
        for each in ledger
        if each["kind"] in DOUBTS and not is_accepted(each["kind"], each["column"], accept)
    ]
    if problems:
        raise InputError(*problems)
    return ledger


def _spelt(doubt: Entry) -> str:
    return json.dumps([":".join(filter(None, (doubt["kind"], doubt["column"])))], ensure_ascii=False)
