"""Subjects with several rows, under an id whose name does not say that it is one.

A column that identifies subjects has many values, and the rows that share one have the same instrument.
"""

from collections.abc import Iterator

from ..read.ledger import Entry, entry
from ..read.source import Source
from ..validate.survey import Survey

_MOST_ROWS_A_SUBJECT = 5
# Chance must be expected to give so many ids with two instruments, and the data a tenth of that at most.
_FEWEST_EXPECTED, _SHARE_OF_EXPECTED = 3, 0.1


def repeated_subjects(found: Survey) -> Iterator[Entry]:
    for name in _repeated_ids(found):
        yield entry("repeated_subjects", name, rows=found.repeats[name,].repeats.count, warning=True)


def copied_subjects(source: Source, found: Survey) -> Iterator[str]:
    """Give a reason to refuse if every repeat has the same outcome too, which a household's would not."""
    for name in _repeated_ids(found):
        alone, whole = found.repeats[name,], found.repeats[found.rules.combinations_with(name)[1]]
        if whole.distinct == alone.distinct and "cluster" not in found.rules.columns:
            yield (
                f"`{name}` is repeated in {source.point_to(alone.repeats)}, each time with the same "
                "follow-up, event, instrument and treatment. Each subject needs exactly one row: remove the "
                'copies. If they are different subjects, set `id = ""`.'
            )


def _repeated_ids(found: Survey) -> Iterator[str]:
    rules, subjects = found.rules, sum(found.profile.sizes)
    is_binary = rules.kinds["instrument"] == "binary"
    share = found.profile.rows("instrument", "yes").count / max(subjects, 1) if is_binary else 0.5
    for name in rules.possible_ids:
        alone, with_instrument = found.repeats[name,], found.repeats[rules.combinations_with(name)[0]]
        # This is half of what pairs would give, since a larger group counts only once.
        expected = share * (1 - share) * alone.repeats.count
        if (
            _MOST_ROWS_A_SUBJECT * alone.distinct >= subjects
            and expected >= _FEWEST_EXPECTED
            and with_instrument.distinct - alone.distinct <= _SHARE_OF_EXPECTED * expected
        ):
            yield name
