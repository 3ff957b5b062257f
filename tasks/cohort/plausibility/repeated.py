"""Subjects with several rows: as copies, or under an id whose name does not say that it is one.

A column that identifies subjects has many values, and the rows that share one have the same instrument.
"""

from collections.abc import Iterator

from ..describe.copies import RUN, Copies
from ..read.ledger import Entry, entry
from ..validate.survey import Survey

_MOST_ROWS_A_SUBJECT = 5
# Chance must be expected to give so many ids with two instruments, and the data a tenth of that at most.
_FEWEST_EXPECTED, _SHARE_OF_EXPECTED = 3, 0.1


def repeated_subjects(found: Survey) -> Iterator[Entry]:
    rules, subjects = found.rules, sum(found.profile.sizes)
    is_binary = rules.kinds["instrument"] == "binary"
    share = found.profile.rows("instrument", "yes").count / max(subjects, 1) if is_binary else 0.5
    for name in rules.possible_ids:
        alone, with_instrument = found.repeats[name,], found.repeats[rules.with_instrument(name)]
        # This is half of what pairs would give, since a larger group counts only once.
        expected = share * (1 - share) * alone.repeats.count
        if (
            _MOST_ROWS_A_SUBJECT * alone.distinct >= subjects
            and expected >= _FEWEST_EXPECTED
            and with_instrument.distinct - alone.distinct <= _SHARE_OF_EXPECTED * expected
        ):
            yield entry("repeated_subjects", name, rows=alone.repeats.count)


def copied_rows(whole: Copies, outcomes: Copies) -> Iterator[Entry]:
    """`whole` is of all the columns that are analysed, and `outcomes` of the follow-up and the instrument."""
    rows = int(whole.buckets.sum())
    if whole.of_every_row > 1:
        yield entry("copies", rows=rows - rows // whole.of_every_row, among=rows)
    elif outcomes.of_every_row > 1 or (outcomes.has_repeated_run and not whole.has_repeated_run):
        yield entry("stacked_imputations")
    elif whole.has_repeated_run:
        yield entry("repeated_run", detail=str(RUN))
