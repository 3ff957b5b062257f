"""Matching the names in the options to the columns that the data have."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

# The options that each name one column.
ROLES = (
    "time",
    "entry_date",
    "exit_date",
    "event",
    "event_date",
    "competing_date",
    "instrument",
    "treatment",
    "treatment_time",
    "weights",
    "cluster",
    "instrument_probability",
    "count",
    "id",
)
_OUTCOMES = ("time", "exit_date", "event", "event_date", "competing_date")


@dataclass(frozen=True)
class Naming:
    """The columns that the options name, as they spell them."""

    roles: Mapping[str, str]
    covariates: tuple[str, ...]
    by: str | None
    strata: tuple[str, ...]
    censor_dates: tuple[str, ...]
    filtered: tuple[str, ...]
    # Whether to look for a subject's id by its name.
    presumes_ids: bool

    @property
    def options(self) -> dict[str, str]:
        """Each column that must be read, with the first option that names it."""
        pairs = [(name, role) for role, name in self.roles.items()]
        pairs += [(name, "by" if name == self.by else "covariates") for name in self.covariates]
        pairs += [(name, "strata") for name in self.strata]
        pairs += [(name, "censor_date") for name in self.censor_dates]
        named: dict[str, str] = {}
        for name, option in (*pairs, *((name, "where") for name in self.filtered)):
            named.setdefault(name, option)
        return named


def normalised(name: str) -> str:
    """Return a name without its letter case and stray spaces."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(name.split()).casefold()


class Header:
    def __init__(self, names: Sequence[str], place: str) -> None:
        self.names = names
        self._place = place
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._positions.setdefault(normalised(name), []).append(position)

    def find(self, name: str) -> list[int]:
        """The columns that a name could mean. Letter case and spaces count only to tell several apart."""
        alike = self._positions.get(normalised(name), [])
        return [position for position in alike if self.names[position].strip() == name.strip()] or alike

    def problem(self, name: str, option: str) -> str | None:
        found = self.find(name)
        if len(found) == 1:
            return None
        if found:
            return (
                f"Duplicate names: {len(found)} columns of {self._place} are called `{name}` (columns "
                f"{', '.join(str(position + 1) for position in found)}), and `{option}` needs one. "
                "Rename the others."
            )
        missing = f"The column `{name}`, named by `{option}`, is not in {self._place}."
        if nearest := get_close_matches(normalised(name), self._positions, 1):
            return f"{missing} Did you mean `{self.names[self._positions[nearest[0]][0]].strip()}`?"
        if not name.isascii():
            return f"{missing} If the file is not in UTF-8 or Windows-1252, name its `encoding`."
        return missing


def role_conflicts(naming: Naming, columns: Mapping[str, str]) -> Iterator[str]:
    """Columns that are given two roles which exclude each other. `columns` maps a name to its column."""
    roles = {role: columns[name] for role, name in naming.roles.items() if name in columns}
    for index, (role, column) in enumerate(roles.items()):
        for earlier in list(roles)[:index]:
            if roles[earlier] == column and earlier in ("entry_date", *_OUTCOMES):
                yield f"`{earlier}` and `{role}` both name the column `{column}`: each needs its own."
    seen: dict[str, str] = {}
    for name in filter(columns.__contains__, naming.covariates):
        if (other := seen.setdefault(columns[name], name)) != name:
            yield f"Duplicate names: `{other}` and `{name}` are one column. Spell it one way in the options."
    adjusted = [(name, "by" if name == naming.by else "covariates") for name in naming.covariates]
    for name, option in (*adjusted, *((name, "strata") for name in naming.strata)):
        for role in (*_OUTCOMES, "instrument", "treatment", "treatment_time", "id"):
            if name in columns and roles.get(role) == columns[name]:
                what = f"the outcome (`{role}`)" if role in _OUTCOMES else f"the {role.replace('_', ' ')}"
                yield f"`{name}` is {what}, so it cannot be adjusted for: remove it from `{option}`."
