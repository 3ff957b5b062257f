"""A binary instrument that is compared within strata, as in a fixed-effects model. The residuals are

    r = Z - delta(X)        y = D(t) - E[m(Z) | X]        a = A - E[pi(Z) | X]

Each has its stratum's mean taken from it, and then the scores are N = r y and Q = r a. Whatever a stratum
adds to the instrument or to the outcome cancels exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats, divide, sum_by
from ..data.features import Term
from ..data.keyed import KeyedSums, add_by_index
from ..data.records import Records
from ..data.small_cells import subjects_in_words
from ..data.subjects import Subjects
from ..diagnostics import DesignDiagnostics
from ..notes import AnalysisWarning
from ..nuisance.models import NamedModels
from ..nuisance.specification import Specifier
from ..quantities import Quantity
from ..score.contrast import Contrast, RegressionPoint, regression_terms
from ..score.plan import HeldOut
from ..score.scorer import Chunk, Components, Scorer, TimeInvariantScores
from ..settings import Estimator, Settings
from .base import Adjustment, CohortCheck, Design, Findings
from .binary import AsTreated, BinaryInstrument


@dataclass(frozen=True)
class WithinStrata(Design):
    """It needs the same models, and gives the same quantities, as the `binary` design that it wraps."""

    binary: BinaryInstrument
    has_arms = True
    allows_strata = True
    first_pass_spans_folds = True

    def as_treated(self) -> "WithinStrata":
        return WithinStrata(self.binary.as_treated())

    def instrument_models(self, specify: Specifier) -> NamedModels:
        return self.binary.instrument_models(specify)

    def treatment_models(self, specify: Specifier) -> NamedModels:
        return self.binary.treatment_models(specify)

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        return self.binary.hazard_terms

    def quantities(self, competing: bool) -> list[Quantity]:
        return self.binary.quantities(competing)

    @property
    def allocation_odds(self) -> float:
        return self.binary.allocation_odds

    def problems(self, specify: Specifier) -> Iterator[str]:
        return self.binary.problems(specify)

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        return self.binary.diagnostics(specify)

    def cohort_check(self) -> CohortCheck | None:
        return None if isinstance(self.binary, AsTreated) else _OneArmStrata()

    def contrast(self, held_out: HeldOut, estimator: Estimator, first_pass: object = None) -> Contrast:
        """The two halves are Z Y - E[Z Y | X] and -((1 - Z) Y - E[(1 - Z) Y | X]).

        Their difference is the residual y or a. With Y = 1, each half is the residual r.
        """
        patterns = held_out.data.patterns
        arm, delta = self.binary.arm_of(patterns), self.binary.propensity(held_out)
        points = [RegressionPoint(1.0, up=-delta, down=0), RegressionPoint(0.0, up=0, down=1 - delta)]
        terms = regression_terms(points, partial(self.binary.treatment_probability, held_out.predictions))
        return Contrast(arm, arm - 1, terms, patterns.treatment, arm - delta, np.zeros(len(arm), bool))

    def first_pass(
        self, held_out: HeldOut, estimator: Estimator, components: Components
    ) -> dict[str, KeyedSums]:
        """Return for each group the sums by stratum that its means need."""
        scorer = Scorer(held_out, estimator, self.contrast(held_out, estimator), components)
        arm = self.binary.arm_of(held_out.data.patterns)[scorer.subjects.pattern]
        groups = {group: _SumsByStratum(scorer, weight) for group, weight in held_out.group_weights.items()}
        for chunk in scorer.chunks():
            for sums in groups.values():
                sums.add(chunk)
        time_invariant = scorer.time_invariant_scores()
        return {group: sums.table(arm, time_invariant) for group, sums in groups.items()}

    def adjustment(self, scorer: Scorer, group: str, first_pass: dict[str, KeyedSums]) -> "Centring":
        residual = scorer.contrast.cohort_size[scorer.subjects.pattern]
        return Centring(first_pass[group], scorer.subjects, residual)


class _SumsByStratum:
    """Adds up the scores of one group, whose subjects are those with a positive `weight`."""

    def __init__(self, scorer: Scorer, weight: Floats) -> None:
        self._subjects, self._weight = scorer.subjects, weight
        self._strata = np.unique(scorer.subjects.stratum[weight > 0])
        self._row = np.searchsorted(self._strata, scorer.subjects.stratum)
        self._scores = np.zeros((len(self._strata), len(scorer.components), len(scorer.axis.reported)))

    def add(self, chunk: Chunk) -> None:
        add_by_index(self._row[chunk.rows], self._weight[chunk.rows], chunk.scores, self._scores)

    def _sums_of(self, values: Floats) -> Floats:
        columns = values.reshape(len(values), -1, 1)
        sums = np.zeros((len(self._strata), *columns.shape[1:]))
        add_by_index(self._row, self._weight, np.ascontiguousarray(columns), sums)
        return sums.reshape(len(sums), *values.shape[1:])

    def table(self, arm: Floats, time_invariant: TimeInvariantScores) -> KeyedSums:
        subjects, is_member = self._subjects, self._weight > 0
        unit_in_stratum = subjects.unit[is_member] + subjects.stratum[is_member] * np.uint64(3)
        _, one_of_each_unit = np.unique(unit_in_stratum, return_index=True)
        strata, components, times = self._scores.shape
        sums = {
            "arm 1": self._sums_of(arm),
            "arm 0": self._sums_of(1 - arm),
            "units": sum_by(self._row[is_member][one_of_each_unit], np.ones(len(one_of_each_unit)), strata),
            "r": self._sums_of(time_invariant.cohort_size),
            "scores": self._scores.reshape(strata, components * times),
        }
        for variable, scores in time_invariant.compliance_by_modifier.items():
            sums[f"modifier {variable}"] = self._sums_of(scores)
        return KeyedSums(self._strata, sums)


class Centring(Adjustment):
    """Takes the stratum's mean from each residual of one group, and multiplies by the centred `r`."""

    multiplier: Floats

    def __init__(self, table: KeyedSums, subjects: Subjects, r: Floats) -> None:
        # A last row of zeros serves the subjects outside the group, who have no weight.
        self._sums = {
            name: np.concatenate([sums, np.zeros((1, *sums.shape[1:]))]) for name, sums in table.sums.items()
        }
        self._row = np.searchsorted(table.keys, subjects.stratum)
        self._mean_scores = self._means("scores")
        # A stratum with one arm holds no comparison.
        has_both_arms = (self._sums["arm 1"] > 0) & (self._sums["arm 0"] > 0)
        self.multiplier = np.where(has_both_arms[self._row], r - self._means("r")[self._row], 0.0)
        # A residual from the mean of u units has only (u - 1) / u of the variance.
        units = self._sums["units"]
        self.inflation = np.sqrt(units / np.maximum(units - 1, 1))[self._row]

    def _means(self, name: str) -> Floats:
        return divide(self._sums[name].T, self._sums["arm 1"] + self._sums["arm 0"]).T

    def scores(self, chunk: Chunk) -> Floats:
        centred = chunk.scores - self._mean_scores[self._row[chunk.rows]].reshape(chunk.scores.shape)
        centred *= self.multiplier[chunk.rows, None, None]
        return centred

    def compliance_by_modifier(self, scores: TimeInvariantScores) -> dict[int, Floats]:
        return {
            variable: (values - self._means(f"modifier {variable}")[self._row]) * self.multiplier[:, None]
            for variable, values in scores.compliance_by_modifier.items()
        }


class _OneArmStrata:
    """Counts the strata in which everybody is in the same arm, since they add nothing to the estimate."""

    def tabulate(self, records: Records) -> KeyedSums:
        strata, row = np.unique(records.stratum, return_inverse=True)
        by_arm = np.bincount(2 * row + records.instrument.astype(int), minlength=2 * len(strata))
        return KeyedSums(strata, {"by arm": by_arm.reshape(-1, 2)})

    def summarise(self, table: KeyedSums) -> dict[str, int]:
        by_arm = table.sums["by arm"]
        with_one_arm = by_arm[~by_arm.all(axis=1)]
        return {"strata": len(with_one_arm), "subjects": int(with_one_arm.sum())}

    def report(self, summary: dict[str, int], settings: Settings) -> Findings:
        strata, subjects, warnings = summary["strata"], summary["subjects"], []
        if subjects == settings.grouping.subjects:
            text = (
                f"There is no overlap within `strata`: in each of the {strata:,}, everyone is in one arm. "
                f"That concerns all {subjects:,} subjects, so nothing is left to compare. If whole sites "
                "were assigned, name the column in `cluster`."
            )
            warnings.append(AnalysisWarning("overlap", text, fatal=True))
        elif strata:
            text = (
                f"{strata:,} of the {settings.grouping.strata:,} strata have one arm and so no overlap. "
                f"Their {subjects_in_words(subjects, settings.min_cell)} add nothing to the estimate, "
                "which is about the other strata."
            )
            warnings.append(AnalysisWarning("one_arm_strata", text, subjects=subjects))
        return Findings(warnings, {"one_arm_strata": {"strata": strata, "subjects": subjects}})
