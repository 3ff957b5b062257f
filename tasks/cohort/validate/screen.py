"""A pass over a partition: code the roles of its rows and note whatever is amiss."""

from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...options.roles import ROLES, options_where
from ..read.columns import is_one_of_several, normalised, option_of
from ..read.rows import RawRows
from ..values.cells import Cells, Floats, Mask
from ..values.hashing import Hashes, combine_hashes
from ..values.tails import Tails
from .completeness import count_gaps, filling_of
from .dated import DatedFollowUp, endless_rows
from .identities import Identities, occurrences_of_ids
from .named import NO, YES, F, T
from .profile import FEW_LEVELS, MAX_LEVELS, Profile, count_written, declared_levels, profile_column
from .repeats import Occurrences
from .rules import BOUND, Rules
from .select import Selection, is_a_count
from .selection_counts import count_selection
from .timing import Timing

# The learners work in single precision, where anything larger is infinite.
_LARGEST = float(np.finfo(np.float32).max)
_REQUIRED = options_where(lambda role: not role.may_be_blank)


@dataclass(frozen=True)
class Screened:
    # All the columns of a prepared partition that come before the covariates.
    coded: dict[str, NDArray[Any]]
    # By role. How to code them depends on the other partitions.
    covariates: dict[str, Cells]
    # With `id`, each row's hash of it, and whether it has one.
    ids: tuple[Hashes, Mask] | None
    identities: Identities | None  # only with `scores`

    def __sizeof__(self) -> int:
        """Dask asks, to decide where a task runs and what to spill."""
        covariates = (cells.numbers for cells in self.covariates.values())
        return sum(values.nbytes for values in (*self.coded.values(), *covariates))


@dataclass(frozen=True)
class Examined:
    screened: Screened
    profile: Profile
    # For each of `Rules.searched_for_repeats`.
    ids: dict[tuple[str, ...], Occurrences]

    def __sizeof__(self) -> int:
        return self.screened.__sizeof__()


def examine(partition: RawRows, rules: Rules) -> Examined:
    return _Screening(Selection(partition, rules)).examine()


class _Screening:
    def __init__(self, selection: Selection) -> None:
        self._selection, self._rules, self._flag = selection, selection.rules, selection.flag
        self._roles = {role: selection.columns[name] for role, name in self._rules.columns.items()}

    def _screen(self) -> Screened:
        selected, gaps = self._selection.kept.copy(), self._settle_missing()
        dated = DatedFollowUp(self._selection)
        coded = self._code_roles(dated)
        has_arms = self._rules.kinds["instrument"] == "binary"
        self._selection.profile.completeness = count_gaps(gaps, coded, selected, has_arms)
        self._selection.profile.selection = count_selection(self._selection, selected, gaps, coded)
        self._note_tails(dated.days, coded)
        kept = slice(None) if self._selection.kept.all() else self._selection.kept
        ids = (self._hashes("id")[kept], ~self._roles["id"].is_missing[kept]) if "id" in self._roles else None
        return Screened(
            {name: values[kept] for name, values in coded.items()},
            {role: self._roles[role].select(kept) for role in self._rules.roles_of("covariates")},
            ids,
            Identities.of(self._selection) if self._rules.exports_scores else None,
        )

    def examine(self) -> Examined:
        rules, selection, profile = self._rules, self._selection, self._selection.profile
        for position, value in enumerate(rules.named):
            if value.option not in ("missing_values", BOUND):
                profile.named_rows[position] = int(selection.matches(value.column, [value]).sum())
        for role in rules.roles_of("time", "exit_date", "event_date"):
            self._flag(role, "own name", self._roles[role].matches([normalised(rules.columns[role])]))
        ids = occurrences_of_ids(selection)
        self._note_spellings()
        screened = self._screen()
        rows = selection.row_numbers[selection.kept]
        profiled = (*rules.roles_read_as("binary"), *rules.roles_read_as("number"))
        profiled += tuple(role for role in rules.roles_of("time") if rules.columns[role] in rules.labelled)
        of_roles = {role: self._roles[role].select(selection.kept) for role in profiled}
        for role, cells in (of_roles | screened.covariates).items():
            name = rules.columns[role]
            verbatim = name in rules.conventions.verbatim
            profile.columns[role] = profile_column(cells, rows, self._most_numbers(name), verbatim)
        for role in screened.covariates:
            self._flag(role, "infinite", np.abs(self._roles[role].numbers) > _LARGEST)
            profile.tails[role] = Tails.if_coded(screened.covariates[role].numbers)
            for trait, has_it in filling_of(self._roles[role]).items():
                self._flag(role, trait, has_it)
        for role in rules.several_instruments:
            values = screened.coded[role]
            known = values[np.isfinite(values)].astype(float)
            profile.instruments[role] = np.array([len(known), known.sum()])
            profile.tails[role] = Tails.if_coded(known)
        profile.sizes.append(len(rows))
        if "count" in self._roles:
            profile.subjects.append(int(selection.copies().sum()))
        return Examined(screened, profile, ids)

    def _most_numbers(self, name: str) -> int:
        return MAX_LEVELS if name in self._rules.categorical or name in self._rules.labelled else FEW_LEVELS

    def _note_tails(self, days: dict[str, Floats], coded: dict[str, NDArray[Any]]) -> None:
        rules, kept = self._rules, slice(None) if self._selection.kept.all() else self._selection.kept
        numeric = (*rules.roles_of("time"), *rules.roles_read_as("number"))
        if "status" in coded:
            for role, values in (days | {role: self._roles[role].numbers for role in numeric}).items():
                self._selection.profile.tails[role] = Tails.of(values[kept], coded["status"][kept] == 0)

    def _note_spellings(self) -> None:
        rules, selection = self._rules, self._selection
        groups, measures, filtered = rules.groupings, rules.measures, rules.filtered
        only_ids = set(rules.ids) - filtered - groups
        for name, column in selection.raw.columns.items():
            if name in rules.possible_ids:
                continue
            if levels := declared_levels(column):
                selection.profile.declared[name] = levels
            if column.dtype.kind in "iufmMb" or name in only_ids:
                continue
            rows = ~selection.raw.empty if name in filtered else selection.kept
            rows = rows & ~selection.marked[name] if name in selection.marked else rows
            cells = selection.columns[name]
            if name in measures:
                rows = rows & cells.is_missing
            most = MAX_LEVELS if name in groups else self._most_numbers(name)
            selection.profile.written[name] = count_written(column, cells, rows, most)

    def _settle_missing(self) -> dict[str, Mask]:
        """Flag or leave out the rows that lack a value which they need, and return them by role."""
        rules = self._rules
        excused = {role: self._roles[role].is_missing for role in rules.blank_means_no}
        traits = dict.fromkeys(excused, "blank as no")
        has_both = {"instrument", "treatment"} <= self._roles.keys()
        if rules.missing_control_untreated and has_both and "treatment" not in excused:
            excused["treatment"], traits["treatment"] = self._untreated_controls(), "assumed untreated"
            self._roles["treatment"] = self._roles["treatment"].blank(excused["treatment"])
        gaps = {
            role: cells.is_missing & ~excused[role] if role in excused else cells.is_missing
            for role, cells in self._roles.items()
            if option_of(role) in _REQUIRED and not is_one_of_several(role)
        } | endless_rows(self._selection)
        for role, missing in gaps.items():
            if rules.drop_missing:
                self._selection.exclude(f"missing {option_of(role).replace('strata', 'stratum')}", missing)
            else:
                self._flag(role, "missing", missing)
        for role, rows in excused.items():
            self._flag(role, traits[role], rows)
        return gaps

    def _untreated_controls(self) -> Mask:
        treatment = self._roles["treatment"]
        absent = treatment.is_missing
        if self._names_numbers("treatment"):
            # SAS exports its missing value .C as a bare C.
            absent = absent | treatment.matches(set(ascii_lowercase) - {*YES})
        known = ~self._roles["instrument"].is_missing | ("instrument" in self._rules.blank_means_no)
        return absent & known & ~self._yes("instrument")

    def _names_numbers(self, role: str) -> bool:
        named = self._rules.values(f"{role}_value")
        as_written = self._rules.columns[role] in self._rules.conventions.verbatim
        return bool(named) and not as_written and all(value.number is not None for value in named)

    def _code_roles(self, dated: DatedFollowUp) -> dict[str, NDArray[Any]]:
        """A role whose column is not there is left out, so that the others are still checked."""
        roles = self._roles
        coded = dated.coded()
        for option, declared in ROLES.items():
            if not self._rules.roles_of(option):
                continue
            if option == "event":
                competing = roles["event"].matches(self._rules.keys("competing_value"))
                coded["status"] = np.where(competing, 2, self._binary("event", competing)).astype(np.int8)
            elif option in ("instrument", "treatment"):
                coded |= self._instrument() if option == "instrument" else self._treatment()
            elif declared.stored_as:
                coded[declared.stored_as] = self._as_declared(option, dated, coded.get("time"))
        if "time" in coded:
            coded |= Timing(self._selection, coded).checked(dated)
        if "count" in roles:
            is_unusable = ~(is_a_count(roles["count"].numbers) | roles["count"].is_missing)
            self._flag("count", "not a count", is_unusable)
        return coded

    def _as_declared(self, option: str, dated: DatedFollowUp, exit_time: Floats | None) -> NDArray[Any]:
        declared = ROLES[option]
        if declared.holds == "codes":
            hashes = list(map(self._hashes, self._rules.roles_of(option)))
            return hashes[0] if option in self._roles else combine_hashes(hashes)
        if declared.holds == "times" and "entry_date" in self._roles and exit_time is not None:
            values = self._times_or_dates(option, dated, exit_time)
        else:
            values = self._numbers(option)
        if declared.unusable:
            trait, flag_unusable = declared.unusable
            self._flag(option, trait, flag_unusable(values))
        return values

    def _times_or_dates(self, role: str, dated: DatedFollowUp, exit_time: Floats) -> Floats:
        """Return the time since entry, from a column whose cells may be such times or dates."""
        rules, cells = self._rules, self._roles[role]
        dates = self._selection.dates(rules.columns[role])
        self._flag(role, "not a date", np.isnan(dates.days) & cells.is_word)
        times = np.where(np.isnan(dates.days), cells.numbers, dated.since_entry(dates))
        if not rules.conventions.whole_days:
            return times
        # With calendar days on one side only, a moment on the last day may seem to come after the exit.
        is_by_last_day = ~np.isnan(dates.days) & (times < exit_time + 1 / (rules.days_in_unit or 1))
        return np.where(is_by_last_day, np.minimum(times, exit_time), times)

    def _instrument(self) -> dict[str, NDArray[Any]]:
        if several := self._rules.several_instruments:
            # Single precision halves the memory that hundreds of variants take.
            with np.errstate(over="ignore"):
                return {role: self._numbers_or_answers(role).astype(np.float32) for role in several}
        if "instrument" not in self._roles:
            return {}
        if self._rules.kinds["instrument"] == "category":
            return {"provider": self._hashes("instrument")}
        read = self._numbers if self._rules.kinds["instrument"] == "number" else self._binary
        return {"instrument": read("instrument").astype(np.float64)}

    def _treatment(self) -> dict[str, NDArray[Any]]:
        if "treatment" not in self._roles:
            return {}
        if self._rules.kinds["treatment"] == "number":
            return {"dose": self._numbers("treatment")}
        return {"treatment": self._binary("treatment").astype(np.int8)}

    def _hashes(self, role: str) -> Hashes:
        return self._selection.hashes(self._rules.columns[role])

    def _numbers(self, role: str) -> Floats:
        cells = self._roles[role]
        self._flag(role, "not a number", cells.is_word)
        self._flag(role, "infinite", np.abs(cells.numbers) > _LARGEST)
        return cells.numbers + 0.0

    def _numbers_or_answers(self, role: str) -> Floats:
        """A column of yes and no, or of true and false, is read as 1 and 0."""
        cells = self._roles[role]
        if not cells.is_word.any() or (cells.is_word & ~cells.matches((*YES, *NO))).any():
            return self._numbers(role)
        return np.where(cells.is_word, cells.matches(YES), cells.numbers)

    def _yes(self, role: str) -> Mask:
        return self._roles[role].matches(self._rules.yes_keys(role))

    def _binary(self, role: str, otherwise_coded: Mask | bool = False) -> Mask:
        cells, yes = self._roles[role], self._yes(role)
        rest = ~(yes | otherwise_coded | cells.is_missing)
        if not self._rules.keys(f"{role}_value"):
            self._flag(role, "uncoded", rest & ~cells.matches((*NO, F)))
            self._flag(role, "letter", (yes | rest) & cells.matches((T, F)))
        elif self._names_numbers(role):
            self._flag(role, "stray word", rest & cells.is_word & ~cells.matches(("true", "false")))
        self._flag(role, "yes", yes)
        return yes
