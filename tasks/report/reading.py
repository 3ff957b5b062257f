"""A result as its reader meets it: which estimator leads, at what time, and in what units."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.data.modifiers import modifier_label
from ivsurv.estimators.diagnostics import InstrumentStrength
from ivsurv.estimators.notes import Note
from ivsurv.estimators.quantities import headline_of
from ivsurv.estimators.settings import LIFE_TABLE, main_estimator

from ..cohort.describe.description import arm_names, treatment_names
from ..cohort.plausibility.ages import NAMES_AN_AGE
from ..diagnostics import Diagnostics
from . import text
from .cautions import with_cautions
from .labels import Labels
from .wording import wording_of

NEGLIGIBLE = 1e-9  # a probability this small is rounding error
_PLURAL_UNITS = ("hours", "days", "weeks", "months", "years")


def spread_out(times: Floats, most: int) -> Floats:
    """At most `most` of the times: those at round steps if there are enough, or else evenly picked."""
    if len(times) <= most:
        return times
    reach = times[-1] - times[0]
    power = 10.0 ** math.floor(math.log10(reach / most))
    for step in (power, 2 * power, 5 * power, 10 * power, 20 * power):
        on_step = times[np.abs(times / step - np.round(times / step)) < 1e-9]
        if max(reach // step, most / 3) <= len(on_step) <= most:
            return on_step
    return times[:: -math.ceil(len(times) / most)][::-1]


def decimals_of(rows: pd.DataFrame, scale: float = 1) -> int:
    """Enough for two digits of a typical margin of error or, with none, of the largest estimate."""
    errors = rows["se"][rows["se"] > NEGLIGIBLE]
    size = 2 * errors.median() if len(errors) else rows["estimate"].abs().max()
    return text.decimals_for(scale * size) if size > NEGLIGIBLE else 0


class Reported(Protocol):
    """What the report needs of a `Result`."""

    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def diagnostics(self) -> Diagnostics: ...
    @property
    def run(self) -> dict[str, Any]: ...


class Reading:
    def __init__(self, result: Reported) -> None:
        self.diagnostics, self.run = result.diagnostics, result.run
        self.options: dict[str, Any] = result.run["options"]
        self.cohort = result.diagnostics["cohort"]
        self.estimators: list[str] = list(result.table["estimator"].unique())
        self.main = main_estimator(self.estimators)
        self.labels = Labels(self.options)
        self.event = self.labels.event or "the event"
        self.words = wording_of(self.options, self.main, result.diagnostics, self.labels)
        self.table = with_cautions(result.table, self.words.has_arms)
        self.competing = result.diagnostics["design"]["competing"]
        self.starts_late = result.diagnostics["design"]["name"] == "late start"
        self.headline = headline_of(self.competing, self.main.effect_model is not None)
        self.quantity = self.headline.difference
        self.has_delayed_entry = bool(self.options["entry_time"] or self.options["birth_date"])
        names = f"{self.options['time']} {self.options['entry_time']}"
        self.is_age = bool(
            self.options["birth_date"] or (self.has_delayed_entry and NAMES_AN_AGE.search(names))
        )
        self.origin = result.diagnostics["design"]["origin"]
        self.outcome = f"having had {self.event}" if self.competing else f"being free of {self.event}"
        # With competing events, a model of the effect gives hazards and no probabilities.
        self.is_of_hazards = self.competing and self.main.effect_model is not None
        self.measure, self.points_unit = f"probability of {self.outcome}", "percentage points"
        if self.is_of_hazards:
            self.measure, self.points_unit = f"cumulative hazard of {self.event}", "events per 100"
        self.level = f"{100 * self.options['confidence']:g}%"
        self._places: dict[Hashable, Any] = self.table.groupby(["estimator", "quantity", "group"]).indices
        self._rows: dict[Hashable, pd.DataFrame] = {}
        self.effect = self.rows(self.quantity)
        # Only some designs have a curve with treatment and one without.
        curves = self.headline.treated, self.headline.untreated
        self.curves = [name for name in curves if not self.rows(name).empty]

    def rows(self, quantity: str, group: str = "all", estimator: str | None = None) -> pd.DataFrame:
        """By time, and of the main estimator unless another is named."""
        key = (estimator or self.main.name, quantity, group)
        if key not in self._rows:
            self._rows[key] = self.table.iloc[self._places.get(key, [])].set_index("time")
        return self._rows[key]

    def groups_of(self, quantity: str) -> list[str]:
        table = self.table
        groups = table.loc[(table["estimator"] == self.main.name) & (table["quantity"] == quantity), "group"]
        return list(groups.unique())

    @cached_property
    def subgroups(self) -> list[str]:
        """The levels of `by`, which comes first among the categories."""
        return next(iter(self.diagnostics["subgroups"].values()), []) if self.options["by"] else []

    @cached_property
    def modifiers(self) -> dict[str, pd.DataFrame]:
        """For each, the effect at the quoted time by level, or by value if it is a number."""
        if self.time is None:
            return {}
        table, found = self.table, {}
        rows = table[(table["estimator"] == self.main.name) & (table["time"] == self.time)]
        for name in self.groups_of("modifier_heterogeneity"):
            if (levels := self.diagnostics["subgroups"].get(name)) is not None:
                found[name] = self.effects_in(levels)
                continue
            along = rows[rows["quantity"] == "modifier_effect"]
            labels = [modifier_label(name, value) for value in along["modifier_value"]]
            found[name] = along[along["group"] == labels].set_index("modifier_value")
        return found

    def effects_in(self, groups: list[str]) -> pd.DataFrame:
        """The effect at the quoted time, by group."""
        rows = [self.at_headline_time(self.quantity, group) for group in groups]
        return pd.DataFrame(rows, groups, self.effect.columns)

    def at_headline_time(self, quantity: str, group: str = "all") -> "pd.Series[Any] | None":
        """The row at the quoted time, if the result has one."""
        rows = self.rows(quantity, group)
        return rows.loc[self.time] if self.time in rows.index else None

    @cached_property
    def estimated(self) -> pd.DataFrame:
        """The main effect, at the times that have one."""
        return self.effect[self.effect["estimate"].notna()]

    @cached_property
    def time(self) -> float | None:
        """The time to quote. The protocol or follow-up decides it, never the size of the effect."""
        times = self.estimated.index
        if (chosen := self.diagnostics["lead_time"]) is not None and chosen in times:
            return float(chosen)
        trusted = times[self.estimated["caution"] == ""]
        return float((trusted if len(trusted) else times)[-1]) if len(times) else None

    @property
    def is_uninformative(self) -> bool:
        """Nothing has happened by the quoted time, or the effect is zero with no error."""
        if self.time is None:
            return False
        row = self.effect.loc[self.time]
        nothing_yet = bool(int(row["note_code"]) & Note.NO_EVENT)
        return nothing_yet or row[["estimate", "se"]].abs().max() < NEGLIGIBLE

    def shown_times(self, most: int) -> list[float]:
        """All the times if they are few, or else a spread of them with the one that is quoted."""
        times = self.effect.index.to_numpy()
        if self.time is None or len(times) <= most:
            return spread_out(times, most).tolist()
        return sorted({*spread_out(self.estimated.index.to_numpy(), most - 1).tolist(), self.time})

    @cached_property
    def strength(self) -> InstrumentStrength | None:
        return self.diagnostics["instrument_strength"].get("all")

    def is_weak(self, group: str = "all") -> bool:
        strength = self.diagnostics["instrument_strength"].get(group)
        if strength is None:
            return False
        limits = self.rows(self.quantity, group)["robust_upper"]
        # With a late start the instrument gains strength over time, and each earlier row has its own note.
        return strength["is_weak"] or (not self.starts_late and bool(np.isinf(limits).any()))

    @property
    def weak_modifier_levels(self) -> list[str]:
        """The levels of the modifiers in which the instrument is weak."""
        levels = self.diagnostics["subgroups"]
        return [level for name in self.modifiers for level in levels.get(name, ()) if self.is_weak(level)]

    @property
    def is_impossible(self) -> bool:
        """Whether the effect at the quoted time is beyond 100 percentage points."""
        return (
            self.time is not None
            and not self.is_of_hazards
            and abs(self.effect.at[self.time, "estimate"]) > 1
        )

    @property
    def quotes_ordinary_interval(self) -> bool:
        """Whether it is the interval to quote, and not the robust set or the sequential interval."""
        return not (self.is_weak() or self.is_impossible or self.diagnostics["looks"])

    @property
    def is_saturated(self) -> bool:
        """Whether there was nothing to adjust for, so that every model is a table of counts."""
        return any(fit["learner"] == LIFE_TABLE for fit in self.diagnostics["nuisances"].values())

    @property
    def wrong_way(self) -> bool:
        if self.strength and self.providers:
            return (self.strength["first_stage"] or 0) < 0
        return self.strength is not None and (self.strength["complier_share"] or 0) < 0

    @cached_property
    def arms(self) -> tuple[str, str]:
        return arm_names(self.cohort)

    @property
    def instruments(self) -> list[str]:
        """The columns that were joined into a score. There are none if one column is the instrument."""
        named = self.options["instrument"]
        return [named] * bool(self.options["instrument_weights"]) if isinstance(named, str) else named

    @property
    def instruments_disagree(self) -> bool:
        return bool((found := self.diagnostics["instruments"]) and found["disagree"])

    @property
    def strata(self) -> list[str]:
        """The columns that subjects were compared within: those named, and those that follow the provider."""
        found = [each["column"] for each in self.cohort["ledger"] if each["kind"] == "compared_within"]
        return [*self.options["strata"], *filter(None, found)]

    @property
    def has_first_order_ratios(self) -> bool:
        """Whether the ratios are approximations about the cohort's risk, as those of a dose are."""
        return self.words.is_partially_linear and not self.curves and not self.main.effect_model

    @property
    def clustered_by(self) -> list[str]:
        """The columns whose groups of subjects the standard errors allow for."""
        providers = self.cohort["providers"]
        are_units = providers and providers["are_units"]
        names = self.options["instrument"] if are_units else None, self.options["cluster"]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def adjusted_for(self) -> list[str]:
        """What the assumptions are conditional on."""
        given = {"covariates": self.cohort["baseline"], "stratum": self.strata}
        return [name for name, applies in given.items() if applies]

    @property
    def providers(self) -> int:
        """How many providers are the instrument, which is 0 in the other designs."""
        found = self.cohort["providers"]
        return found["count"] if found else 0

    @property
    def treatments(self) -> tuple[str, str]:
        untreated, treated = treatment_names(self.cohort)
        if self.options["treatment_step"]:
            return untreated, treated
        return self.labels.untreated or untreated, self.labels.treated or treated

    @cached_property
    def at_risk(self) -> pd.DataFrame:
        """Times x arms. A continuous instrument has one arm."""
        counts = self.diagnostics["at_risk"]
        names = self.arms if len(counts["by_arm"]) == 2 else ["All"]
        return pd.DataFrame(
            dict(zip(names, counts["by_arm"], strict=True)), index=counts["time"], dtype=float
        )

    @cached_property
    def at_start(self) -> "pd.Series[float]":
        """The size of each arm."""
        return pd.Series(self.diagnostics["at_risk"]["at_start"], self.at_risk.columns, float)

    @property
    def rows_excluded(self) -> int | None:
        return self.cohort["rows_read"] and self.cohort["rows_read"] - self.cohort["rows_analysed"]

    @property
    def folds(self) -> int:
        """With nothing to adjust for, one fold does, whatever the option says."""
        return self.diagnostics["folds"]

    @property
    def moment(self) -> str:
        """As in "at 5 years". An incidence is reached by a time."""
        assert self.time is not None
        return f"{'by' if self.competing else 'at'} {self.when(self.time)}"

    @cached_property
    def truth(self) -> "pd.Series[float] | None":
        """The true effect by time, which only a simulated cohort has."""
        truth = self.diagnostics.get("truth", {})
        return pd.Series(truth[self.quantity], truth["time"], float) if self.quantity in truth else None

    @cached_property
    def unit(self) -> str:
        return text.printable(self.options["time_unit"] or "")

    @property
    def time_label(self) -> str:
        """With no unit, the column's name is the best hint of one."""
        hint, name = (
            self.unit or text.printable(self.labels.column(self.options["time"])),
            "Age" if self.is_age else "Time",
        )
        return name if hint.lower() == "time" else f"{name} ({text.shortened(hint, 40)})"

    def when(self, time: float) -> str:
        if self.is_age:
            return f"age {text.exact(time)}" + ("" if self.unit in ("", "years") else f" {self.unit}")
        if not self.unit:
            return f"time {text.exact(time)}"
        return (
            f"1 {self.unit[:-1]}"
            if time == 1 and self.unit in _PLURAL_UNITS
            else f"{text.exact(time)} {self.unit}"
        )

    @cached_property
    def decimals(self) -> int:
        """Of percentage points: one, or more for a rare event or a large cohort."""
        return max(decimals_of(self.estimated, 100), 1)

    def points(self, difference: float | None) -> str:
        """A difference of probabilities, in percentage points."""
        return "" if difference is None else text.number(100 * difference, self.decimals)

    def points_with_interval(self, row: pd.Series) -> str:
        return text.with_interval(*map(self.points, row[["estimate", "lower", "upper"]]))
