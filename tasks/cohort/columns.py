"""Matching the names in the options to the columns that the data have."""

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches

from ivsurv.tasks.cohort.formats.layout import fold
from ivsurv.tasks.options import Options
from ivsurv.tasks.options.row_filter import comparisons, parse_filter

# The options that each name one column.
ROLES = ("time", "entry_date", "exit_date", "event", "instrument", "treatment", "weights", "cluster", "id")
_OUTCOMES = ("time", "exit_date", "event")
_SUBJECT_ID = re.compile(
    r"(u?subj(ect)?|pat(ient)?|participant|person|plco|pt|p)?id|subject|patient|participant"
)


def named_columns(options: Options) -> dict[str, str]:
    """Each column that must be read, with the first option that names it."""
    pairs = [(name, role) for role in ROLES if (name := getattr(options, role)) is not None]
    if options.id == "":
        pairs.remove(("", "id"))
    pairs += [(name, "by" if name == options.by else "covariates") for name in options.all_covariates]
    if options.where:
        pairs += [(comparison.column, "where") for comparison in comparisons(parse_filter(options.where))]
    named: dict[str, str] = {}
    for name, option in pairs:
        named.setdefault(name, option)
    return named


class Header:
    def __init__(self, names: Sequence[str], place: str) -> None:
        self.names = names
        self._place = place
        self._folded = [fold(name) for name in names]

    def find(self, name: str) -> list[int]:
        """The columns that a name could mean. Letter case and spaces count only to tell several apart."""
        folded = fold(name)
        alike = [position for position, other in enumerate(self._folded) if other == folded]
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
        if nearest := get_close_matches(fold(name), self._folded, 1):
            return f"{missing} Did you mean `{self.names[self._folded.index(nearest[0])].strip()}`?"
        return missing

    def subject_ids(self) -> list[str]:
        """The columns whose names say that they identify a subject."""
        return [
            name
            for name, folded in zip(self.names, self._folded, strict=True)
            if _SUBJECT_ID.fullmatch(re.sub(r"[ _.-]", "", folded)) and len(self.find(name)) == 1
        ]


def role_conflicts(options: Options, columns: Mapping[str, str]) -> Iterator[str]:
    """Columns that are given two roles which exclude each other. `columns` maps a name to its column."""
    roles = {role: columns[name] for role in ROLES if (name := getattr(options, role)) in columns}
    for index, (role, column) in enumerate(roles.items()):
        for earlier in list(roles)[:index]:
            if roles[earlier] == column and earlier in ("entry_date", *_OUTCOMES):
                yield f"`{earlier}` and `{role}` both name the column `{column}`: each needs its own."
    seen: dict[str, str] = {}
    for name in filter(columns.__contains__, options.all_covariates):
        option = "by" if name == options.by else "covariates"
        if (other := seen.setdefault(columns[name], name)) != name:
            yield f"Duplicate names: `{other}` and `{name}` are one column. Spell it one way in the options."
        for role in (*_OUTCOMES, "instrument", "treatment", "id"):
            if roles.get(role) == columns[name]:
                what = f"the outcome (`{role}`)" if role in _OUTCOMES else f"the {role}"
                yield f"`{name}` is {what}, so it cannot be adjusted for: remove it from `{option}`."
    covariates = {fold(name) for name in options.all_covariates}
    for name in options.categorical:
        if fold(name) not in covariates:
            yield f"`categorical` names `{name}`, which is not among `covariates`."
    if options.shift is not None and options.instrument_value:
        yield "`shift` is for a continuous instrument and `instrument_value` for a binary one: give only one."
    if options.shift is not None and options.missing_control_untreated:
        yield "`missing_control_untreated` needs a control arm, so it cannot be combined with `shift`."
