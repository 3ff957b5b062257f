"""The rank-preserving structural failure time model (Robins and Tsiatis 1991).

Treatment multiplies the time that is spent on it by exp(-psi). Without treatment, a subject would have lived

    U(psi) = time off treatment + exp(psi) time on it

Randomisation makes U alike in the two arms, so psi is the value at which a log-rank test finds no difference.
The test ranks the whole cohort, so this model's one pass gathers it on one worker.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, divide, sum_by
from ..data.records import EVENT, column_by_column
from ..diagnostics import PsiSearch
from ..notes import FEWEST_AT_RISK, Note, note_where
from ..settings import Settings
from .base import Curves, EffectModel, Histories, Influence, Parameter, Progress, Solution
from .counterfactual import Counterfactual, Linearised, Trial, curves_of
from .psi_search import Search


@dataclass(frozen=True)
class Gathering(Progress):
    linearised: Linearised | None = None


@dataclass(frozen=True)
class Rpsft(EffectModel):
    times: Floats
    settings: Settings

    def start(self, original: Gathering | None) -> Gathering:
        return Gathering()

    def sums(self, histories: Histories, weight: Floats, progress: Gathering) -> list[Trial]:
        """Lists add up by being joined."""
        records, event = histories.records, histories.event
        by_block = sum_by(event.block, event.slope, event.predicted.shape[2])
        cumulative_hazard = (event.base.sum() + event.predicted[0] @ by_block)[histories.pattern]
        start, stop = records.spell
        trial = Trial(
            records.key,
            records.unit,
            records.stratum if self.settings.grouping.strata else np.zeros_like(records.stratum),
            records.instrument.astype(np.intp),
            records.time,
            records.status == EVENT,
            np.minimum(stop, records.time) - np.minimum(start, records.time),
            records.optional["closing"],
            weight,
            histories.expected_instrument,
            np.log(np.maximum(cumulative_hazard, 1e-6)),
        )
        return [trial[np.flatnonzero(weight)]]

    def advance(self, sums: list[Trial], progress: Gathering) -> Gathering:
        trial = column_by_column(lambda *parts: np.concatenate(parts), *sums)
        counterfactual = Counterfactual(trial[np.argsort(trial.key)], self.settings, recensors=True)
        found = counterfactual.search() if len(np.unique(trial.arm)) == 2 else None
        if found is None or np.isnan(found.psi):
            return Gathering(solution=self._without_a_root(found))
        uncensored = Counterfactual(counterfactual.trial, self.settings, recensors=False)
        parameters = counterfactual.parameters(found)
        parameters |= {
            f"{name}_without_recensoring": each
            for name, each in uncensored.parameters(uncensored.search()).items()
        }
        linearised = counterfactual.linearised(found, self.times)
        return Gathering(linearised, solution=self._solution(counterfactual, linearised, parameters, found))

    def _solution(
        self,
        counterfactual: Counterfactual,
        linearised: Linearised,
        parameters: dict[str, Parameter],
        found: Search,
    ) -> Solution:
        weight, share, arms = counterfactual.trial.weight, counterfactual.share, linearised.arms
        first_stage = abs(float(divide(weight @ linearised.separation, weight @ linearised.spread)))
        information = first_stage * np.minimum(share * arms[0].at_risk, (1 - share) * arms[1].at_risk)
        # A small risk set is no problem if it is small because the others have had the event.
        fewest = FEWEST_AT_RISK * weight.mean()
        is_thin = np.any([(each.at_risk < fewest) & (each.survival > 0) for each in arms], axis=0)
        return Solution(
            curves_of(arms),
            note_where(is_thin, Note.RECENSORED),
            float(weight.sum()),
            information,
            parameters=parameters,
            search=_for_the_figure(found),
        )

    def _without_a_root(self, found: Search | None) -> Solution:
        zeros, unknown = np.zeros(len(self.times)), Parameter(note_code=Note.NO_ROOT)
        names = ("acceleration_factor", "hazard_ratio")
        return Solution(
            Curves(*[zeros] * 5),
            np.full(len(zeros), Note.NO_ROOT),
            0.0,
            zeros,
            parameters={name + kind: unknown for kind in ("", "_without_recensoring") for name in names},
            search=_for_the_figure(found) if found else None,
        )

    def influence(self, histories: Histories, progress: Gathering) -> Callable[[Ints], Influence]:
        linear = progress.linearised

        def of_rows(rows: Ints) -> Influence:
            if linear is None:
                zeros = np.zeros((len(rows), len(self.times)))
                return Influence(Curves(*[zeros] * 5), zeros[:, 0], zeros[:, 0] + 1)
            own = np.searchsorted(linear.keys, histories.records.key[rows])
            (untreated, area_untreated), (treated, area_treated) = (
                np.array(curve.influence(own, self.times))
                * ((linear.arm[own] == arm) * linear.balance[own])[:, None]
                for arm, curve in enumerate(linear.arms)
            )
            direct = treated, untreated, area_treated, area_untreated, 0.0
            curves = (
                each + linear.of_psi[own, None] * slope
                for each, slope in zip(direct, linear.slopes, strict=True)
            )
            return Influence(Curves(*curves), linear.separation[own], linear.spread[own])

        return of_rows


def _for_the_figure(found: Search) -> PsiSearch:
    return {"psi": found.tried.tolist(), "statistic": found.statistics.tolist(), "roots": found.roots}
