"""Matching the names in the options to the columns that the data have."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import combinations
from string import digits

from ...options.roles import OUTCOMES, ROLES


@dataclass(frozen=True)
class Naming:
    """The columns that the options name, as they spell them."""

    # By role. An option that lists columns has a numbered role for each, such as `strata0` and `strata1`.
    roles: Mapping[str, str]
    by: str | None
    filtered: tuple[str, ...]
    # Whether to look for a subject's id by its name.
    presumes_ids: bool

    @property
    def options(self) -> dict[str, str]:
        """Each column that must be read, with the first option that names it."""
        named: dict[str, str] = {}
        for role, name in self.roles.items():
            named.setdefault(name, self.option(role))
        return named | {name: "where" for name in self.filtered if name not in named}

    @property
    def covariates(self) -> list[str]:
        return [name for role, name in self.roles.items() if option_of(role) == "covariates"]

    @property
    def instruments(self) -> list[str]:
        """The instruments, if there are several."""
        return [name for role, name in self.roles.items() if is_one_of_several(role)]

    def option(self, role: str) -> str:
        """Return the option to cite for a role. The column of `by` is also one of the covariates."""
        is_by = option_of(role) == "covariates" and self.roles[role] == self.by
        return "by" if is_by else option_of(role)


def option_of(role: str) -> str:
    return role.rstrip(digits)


def is_one_of_several(role: str) -> bool:
    """Whether the role is that of an instrument which goes into a score, such as `instrument3`."""
    return role != option_of(role) == "instrument"


def normalised(name: str) -> str:
    """Return a name without its letter case and stray spaces."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(name.split()).casefold()


class Header:
    def __init__(self, names: Sequence[str], place: str) -> None:
        self.names = names
        self.place = place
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
                f"Duplicate names: {len(found)} columns of {self.place} are called `{name}` (columns "
                f"{', '.join(str(position + 1) for position in found)}), and `{option}` needs one. "
                "Rename the others."
            )
        missing = f"The column `{name}`, named by `{option}`, is not in {self.place}."
        if nearest := get_close_matches(normalised(name), self._positions, 1):
            return f"{missing} Did you mean `{self.names[self._positions[nearest[0]][0]].strip()}`?"
        if not name.isascii():
            return f"{missing} If the file is not in UTF-8 or Windows-1252, name its `encoding`."
        return missing


def role_conflicts(naming: Naming, columns: Mapping[str, str]) -> Iterator[str]:
    """Columns that are given two roles which exclude each other. `columns` maps a name to its column."""
    roles = {role: columns[name] for role, name in naming.roles.items() if name in columns}
    adjusted = [role for role in roles if option_of(role) in ("covariates", "strata")]
    single = {role: column for role, column in roles.items() if role in ROLES}
    for one, other in combinations(single, 2):
        if single[one] == single[other] and {one, other} & {"entry_date", *OUTCOMES}:
            yield f"`{one}` and `{other}` both name the column `{single[one]}`: each needs its own."
    for listed in (naming.covariates, naming.instruments):
        seen: dict[str, str] = {}
        for name in filter(columns.__contains__, listed):
            if (other := seen.setdefault(columns[name], name)) != name:
                yield f"Duplicate names: `{other}` and `{name}` are one column. Spell it one way."
    instruments = {columns.get(name) for name in naming.instruments}
    for role, column in roles.items():
        if column in instruments and option_of(role) != "instrument":
            yield f"`{column}` is one of the instruments, so `{naming.option(role)}` cannot name it too."
    for role in adjusted:
        for other, column in single.items():
            if column == roles[role] and (ROLES[other].describes or other in ("instrument", "id")):
                what = f"the outcome (`{other}`)" if other in OUTCOMES else f"the {other.replace('_', ' ')}"
                yield (
                    f"`{naming.roles[role]}` is {what}, so it cannot be adjusted for: remove it from "
                    f"`{naming.option(role)}`."
                )
