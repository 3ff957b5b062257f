"""The diagnostics as they may go out, apart from the cohort's description and the warnings."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Flags, Floats, divide
from ivsurv.estimators.diagnostics import InstrumentStrength, Limits, NuisanceFit, Weights
from ivsurv.estimators.quantities import headline_of
from ivsurv.estimators.settings import WEAK_F, main_estimator

from ..diagnostics import Diagnostics
from ..options import Options
from .rounding import Rounding, to_digits, to_multiple

# These describe the options and the computation, and no subject.
_KEPT = ("design", "lead_time", "probability_edges", "folds", "compares_pairs", "bootstrap")


@dataclass(frozen=True)
class DiagnosticsRelease:
    exact: Diagnostics
    table: pd.DataFrame  # as it goes out, with each row's `step` of rounding and its `widening`
    unnamed: Collection[str]  # the levels that are too small to name
    options: Options
    rounding: Rounding

    def build(self) -> dict[str, Any]:
        """A key that is not listed here becomes None."""
        exact, count = self.exact, self.rounding.count
        at_risk, strata, shift = exact["at_risk"], exact.get("one_arm_strata"), exact.get("shift")
        lead = self._row(self._main, self._headline.difference)
        return dict.fromkeys(exact) | {
            **{key: value for key, value in exact.items() if key in _KEPT},
            "rounding": {"min_cell": self.rounding.min_cell, "step": None if lead is None else lead["step"]},
            "instrument_strength": {
                group: self._strength(group, found)
                for group, found in self._named(exact["instrument_strength"])
            },
            "at_risk": {
                "time": at_risk["time"],
                "by_arm": [
                    list(map(count, np.where(self._is_shown, np.array(arm, float), np.nan)))
                    for arm in at_risk["by_arm"]
                ],
                "at_start": list(map(count, at_risk["at_start"])),
            },
            "overlap": {name: self.rounding.counts(counts) for name, counts in exact["overlap"].items()},
            "weights": {name: self._weights(found) for name, found in exact["weights"].items()},
            "nuisances": {name: self._fit(found) for name, found in exact["nuisances"].items()},
            "arms": self._arms(),
            "on_treatment": self._on_treatment(),
            "dose_weights": self._dose_weights(),
            "sensitivity": self._sensitivity(),
            "dropout": self._dropout(),
            "subgroups": {
                name: [label for label in labels if label not in self.unnamed]
                for name, labels in exact["subgroups"].items()
            },
            "subgroup_sizes": {
                label: {"subjects": count(size["subjects"]), "events": count(size["events"])}
                for label, size in self._named(exact["subgroup_sizes"])
            },
            "one_arm_strata": strata
            and {"strata": count(strata["strata"]), "subjects": count(strata["subjects"])},
            "shift": shift and {"size": shift["size"], "lowest": None, "highest": None},
            # Without covariates, the grid has a point for each time at which somebody left.
            "grid_intervals": count(exact["grid_intervals"]),
        }

    @property
    def _main(self) -> str:
        return main_estimator(self.options.estimators).name

    @property
    def _headline(self) -> Any:
        return headline_of(
            self.options.has_competing_events, self.exact["design"]["name"] == "modelled effect"
        )

    @property
    def _subjects(self) -> int:
        return self.exact["cohort"]["subjects"]

    def _named(self, by_group: Mapping[str, Any]) -> list[tuple[str, Any]]:
        return [(group, value) for group, value in by_group.items() if group not in self.unnamed]

    def _rows(self, estimator: str, quantity: str, group: str = "all") -> pd.DataFrame:
        table = self.table
        rows = table[
            (table["estimator"] == estimator) & (table["quantity"] == quantity) & (table["group"] == group)
        ]
        return rows.dropna(subset="estimate")

    @property
    def _is_shown(self) -> Flags:
        """Flag the times that have an estimate. A count for every day would change on a subject's own."""
        return np.isin(
            self.exact["at_risk"]["time"], self._rows(self._main, self._headline.difference)["time"]
        )

    def _row(self, estimator: str, quantity: str, group: str = "all") -> "pd.Series[Any] | None":
        """Return the row at the headline time, or the only row of a quantity that has no time."""
        rows = self._rows(estimator, quantity, group)
        rows = rows[rows["time"].isna() | (rows["time"] == self.exact["lead_time"])]
        return None if rows.empty else rows.iloc[0]

    def _strength(self, group: str, exact: InstrumentStrength) -> InstrumentStrength:
        name = "first_stage" if exact["complier_share"] is None else "complier_share"
        rows = (self._row(estimator, name, group) for estimator in (self._main, *self.options.estimators))
        if (row := next((each for each in rows if each is not None), None)) is None:
            return InstrumentStrength(
                complier_share=None, first_stage=None, se=None, f_statistic=None, is_weak=exact["is_weak"]
            )
        statistic = float(to_digits(divide(row["estimate"], row["se"], np.inf) ** 2, 3))
        # Rounding must not pass off a weak instrument as strong.
        if exact["is_weak"] and not statistic < WEAK_F:
            statistic = WEAK_F - 1
        share = None if name == "first_stage" else row["estimate"]
        return InstrumentStrength(
            complier_share=share,
            first_stage=row["estimate"],
            se=row["se"],
            f_statistic=statistic,
            is_weak=statistic < WEAK_F,
        )

    def _weights(self, exact: Weights) -> Weights:
        rounding, floor = self.rounding, exact["relative_floor"]
        return Weights(
            relative_floor=floor and float(to_digits(floor, 2)),
            instrument_bounded=rounding.count(exact["instrument_bounded"]),
            censoring_bounded=rounding.count(exact["censoring_bounded"]),
            effective_subjects=rounding.count(exact["effective_subjects"]),
            unseen_share=to_multiple(
                self._is_shown * exact["unseen_share"], rounding.step(1 / self._subjects)
            ).tolist(),
            followed_histogram=rounding.counts(exact["followed_histogram"]).tolist(),
        )

    def _fit(self, exact: NuisanceFit) -> NuisanceFit:
        """With sampling weights, the observed and the expected are not numbers of subjects."""
        count, gain = self.rounding.count, exact["gain_per_1000"]
        rows = count(exact["training_rows"])
        return NuisanceFit(
            learner=exact["learner"],
            blocks=exact["blocks"],
            left_out_of_trees=exact["left_out_of_trees"],
            observed=None if self.options.weights else count(exact["observed"]),
            expected=None if self.options.weights else count(exact["expected"]),
            gain_per_1000=gain and self.rounding.number(gain, 1000 / self._subjects),
            trees=exact["trees"],
            correction_trees=exact["correction_trees"],
            training_rows=rows,
            training_share=(rows or 0) / (count(self._subjects) or 1),
        )

    def _arms(self) -> dict[str, Any] | None:
        """The exact curves step at subjects' own times, so they are given at the table's times alone."""
        curves, at_risk, shown = self.exact.get("arms"), self.exact["at_risk"], self._is_shown
        if not curves or not shown.any():
            return None
        times, start = np.array(at_risk["time"])[shown], 0.0 if self.options.has_competing_events else 1.0
        by_arm = []
        for curve, counts in zip(curves["by_arm"], at_risk["by_arm"], strict=True):
            risk = np.abs(np.interp(times, curves["time"], np.array(curve, float)) - start)
            step = self.rounding.step(divide(1 - risk, np.array(counts, float)[shown]))
            rounded = np.fmax.accumulate(np.append(0.0, np.minimum(to_multiple(risk, step), 1)))
            by_arm.append(to_digits(np.abs(start - rounded), 12))
        return {"time": np.append(0.0, times), "by_arm": by_arm, "is_step": False}

    def _on_treatment(self) -> dict[str, Any] | None:
        """The shares are given at the table's times alone. One subject may sway a mean dose, so it is not."""
        exact, at_risk, shown = self.exact.get("on_treatment"), self.exact["at_risk"], self._is_shown
        if not exact or not shown.any() or self.options.treatment_step or len(at_risk["by_arm"]) < 2:
            return None
        times, by_arm = np.array(at_risk["time"])[shown], []
        for shares, counts in zip(exact["by_arm"], at_risk["by_arm"], strict=True):
            step = self.rounding.step(divide(1.0, np.array(counts, float)[shown]))
            at_times = np.interp(times, exact["time"], np.array(shares, float), right=np.nan)
            by_arm.append(np.minimum(to_multiple(at_times, step), 1))
        return {
            "time": times,
            "by_arm": by_arm,
            "mean": self.rounding.number(exact["mean"], 1 / self._subjects),
        }

    def _dose_weights(self) -> dict[str, Any] | None:
        """One subject moves a weight as far as the effect of a unit of dose, before any censoring."""
        exact, effects = self.exact["dose_weights"], self._rows(self._main, self._headline.difference)
        if not exact or effects.empty:
            return None
        step = self.rounding.step(
            effects["step"].min() / self.rounding.min_cell / self.options.treatment_step
        )
        estimate, se = to_multiple(np.array(exact["estimate"], float), step), np.array(exact["se"], float)
        rounded_se = self.rounding.standard_error(se * effects["widening"].iloc[0], step)
        margin = rounded_se * divide(_margins(exact), se).round(2)
        return {"dose": exact["dose"], "se": rounded_se, **_around(estimate, margin)}

    def _sensitivity(self) -> dict[str, Any] | None:
        """The line is drawn again, through the rounded effect and with a rounded slope."""
        if not (exact := self.exact["sensitivity"]):
            return None
        effect, itt = (
            self._row(exact["estimator"], name) for name in (self._headline.difference, self._headline.itt)
        )
        if effect is None or itt is None:
            return None
        slope = np.polyfit(exact["direct_effect"], np.array(exact["estimate"], float), 1)[0]
        if not (first_stage := to_multiple(-1 / slope, itt["step"])):
            return None
        reach = 1.25 * abs(itt["estimate"]) + itt["upper"] - itt["estimate"]
        direct = np.linspace(-reach, reach, len(exact["direct_effect"]))
        limits = _around(effect["estimate"] - direct / first_stage, _margins_like(effect, exact))
        return {"estimator": exact["estimator"], "time": exact["time"], "direct_effect": direct, **limits}

    def _dropout(self) -> dict[str, Any] | None:
        """Each curve is the rounded effect plus its rounded change."""
        exact = self.exact["dropout"]
        if not exact or (effect := self._row(exact["estimator"], self._headline.difference)) is None:
            return None
        arms = {}
        for arm, curve in exact["arms"].items():
            estimate = np.array(curve["estimate"], float)
            change = to_multiple(estimate - estimate[len(estimate) // 2], effect["step"])
            arms[arm] = {
                "tipping_point": to_digits(np.array(curve["tipping_point"], float), 2),
                **_around(effect["estimate"] + change, _margins_like(effect, curve)),
            }
        return {key: exact[key] for key in ("estimator", "time", "hazard_factor")} | {"arms": arms}


def _margins(exact: Limits) -> Floats:
    return np.array(exact["upper"], float) - np.array(exact["estimate"], float)


def _margins_like(effect: "pd.Series[Any]", exact: Limits) -> Floats:
    """Scale the rounded effect's margin of error, which is that of the middle point, along a curve."""
    margins = _margins(exact)
    scaled: Floats = (effect["upper"] - effect["estimate"]) * divide(
        margins, margins[len(margins) // 2]
    ).round(2)
    return scaled


def _around(estimate: Floats, margin: Floats) -> dict[str, Floats]:
    limits = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
    return {name: to_digits(values, 6) for name, values in limits.items()}
