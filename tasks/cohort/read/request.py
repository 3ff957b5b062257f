"""What a reader is asked for, and how that shows where a file's header is."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse

from ...errors import InputError
from .columns import normalised
from .ledger import Entry, entry

# A header is looked for among this many rows.
HEADER_ROWS = 200


@dataclass(frozen=True)
class Request:
    # The columns that the options name. They show which row, delimiter and sheet are meant.
    names: tuple[str, ...]
    partition_rows: int
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    row_names: bool | None = None
    # Those of `names` that hold only a few codes.
    flags: tuple[str, ...] = ()

    @cached_property
    def normalised_names(self) -> frozenset[str]:
        return frozenset(map(normalised, self.names))

    def found_in(self, row: Iterable[object]) -> int:
        return len(self.normalised_names & {normalised(str(cell)) for cell in row})

    def header_among(self, rows: Sequence[Sequence[str]]) -> int:
        """The first row with the most of the names; with hardly a name to go by, the first of the widest.

        A row that starts with # loses a tie. It is usually a comment, though some headers do start so.
        """
        found = []
        for row in rows:
            found.append(self.found_in(row))
            if found[-1] == len(self.normalised_names) and not _starts_with_hash(row):
                break
        counts = found if max(found) > 1 else [sum(map(bool, row)) for row in rows]
        merit = [(count, not _starts_with_hash(row)) for count, row in zip(counts, rows, strict=False)]
        return merit.index(max(merit))

    def refuse_data_above(self, header: Sequence[str], above: Iterable[Sequence[str]], place: str) -> None:
        """What is above the header is skipped as a title, so it must not be subjects."""
        positions = [
            position for position, name in enumerate(header) if normalised(name) in self.normalised_names
        ]
        for row in filterfalse(_starts_with_hash, above):
            cells = [row[position].strip() for position in positions if position < len(row)]
            mostly_filled = sum(map(bool, cells)) > max(2, len(positions) / 2)
            if mostly_filled and sum(cell[:1].isdigit() for cell in cells) > 1:
                raise InputError(
                    f"{place} has rows of data above its header, as after sorting or joining files. "
                    "Put one header at the top."
                )

    def choose_table(
        self, heads: Mapping[str, Sequence[Sequence[str]]], place: str
    ) -> tuple[str, list[Entry]]:
        """Among a file's sheets or frames, given their first rows, the one with the most of the names."""
        names = [
            name for name in heads if not (self.sheet and name) or normalised(name) == normalised(self.sheet)
        ]
        if not names:
            raise InputError(f"`sheet` names no sheet of {place}, which has {', '.join(heads)}.")
        found = {name: max(map(self.found_in, heads[name]), default=0) for name in names}
        chosen, *rivals = [name for name in names if found[name] == max(found.values())]
        if rivals and found[chosen]:
            raise InputError(
                f"Several sheets of {place} have these columns ({', '.join([chosen, *rivals])}): "
                "name one with `sheet`."
            )
        return chosen, [
            entry(
                "skipped",
                detail=f"the sheet {name}",
                warning=2 * found.get(name, 0) > len(self.normalised_names),
            )
            for name, head in heads.items()
            if name != chosen and any(map(any, head))
        ]


def _starts_with_hash(row: Sequence[str]) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")
