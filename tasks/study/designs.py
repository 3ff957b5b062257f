"""The simulation designs by name."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.synthetic import (
    beyond_two_arms,
    grouped,
    irregular,
    paper,
    registries,
    screening,
    timelines,
    trials,
)
from ivsurv.estimators.synthetic.mechanism import Simulation
from ivsurv.estimators.synthetic.random_structure import RandomStructure
from ivsurv.estimators.synthetic.variants import Variants

from ..errors import InputError
from ..options.study import DesignName
from ..runtime.machine import memory_limit

# A cell is held several times over: in the draw's own arrays, in the frame, and as the text of a file.
_BYTES_FOR_A_CELL, _SURELY_FITS = 60, 200_000

MECHANISMS: dict[DesignName, Simulation] = {
    "plco": screening.ScreeningTrial(),
    "cox": paper.Cox(-0.3, 0.5, "by-chance"),
    "additive": paper.Additive(),
    "continuous": paper.Continuous(),
    "scenario-i": paper.Cox(1.0, 2.5, "independent"),
    "scenario-ii": paper.Cox(1.0, 2.5, "near-the-event"),
    "scenario-iii": paper.Cox(0.0, 0.5, "administrative"),
    "curved": paper.Curved(),
    "stepped": paper.Stepped(),
    "trial": trials.Trial(),
    "modified": trials.ModifiedTrial(),
    "competing": trials.CompetingTrial(),
    "clustered": trials.ClusteredTrial(),
    "weighted": trials.WeightedTrial(),
    "weak": trials.WeakTrial(),
    "invalid": trials.InvalidTrial(),
    "practices": registries.Practices(),
    "wide": registries.Wide(),
    "closing-day": registries.ClosingDay(),
    "biobank": registries.Biobank(),
    "site-trends": registries.SiteTrends(),
    "three-way": registries.ThreeWay(),
    "long-tail": registries.LongTail(),
    "diagnoses": registries.Diagnoses(),
    "random": RandomStructure(),
    "random-shift": RandomStructure(shift=1.0),
    "network": irregular.Network(),
    "rota": irregular.Rota(),
    "districts": irregular.Districts(),
    "catchments": irregular.Catchments(),
    "real-table": irregular.RealTable(),
    "dose": beyond_two_arms.Dose(),
    "score": beyond_two_arms.GeneticScore(),
    "providers": beyond_two_arms.Providers(),
    "late-start": beyond_two_arms.LateStart(),
    "late-dropout": beyond_two_arms.LateStart(staying=5),
    "crossover": timelines.Crossover(stretches_time=False),
    "crossover-accelerated": timelines.Crossover(stretches_time=True),
    "stopping": timelines.Stopping(),
    "age-scale": timelines.AgeScale(),
    "variants": Variants(count=30, strength=0.06),
    "weak-variants": Variants(count=200, strength=0.018),
    "pleiotropy": Variants(count=40, strength=0.05, pleiotropic=3),
    "case-mix": grouped.CaseMix(),
    "clusters-12": grouped.UnequalClusters(groups=12),
    "clusters-20": grouped.UnequalClusters(groups=20),
    "clusters-40": grouped.UnequalClusters(groups=40),
    "prescribers-30": grouped.Prescribers(groups=30),
    "prescribers-100": grouped.Prescribers(groups=100),
    "prescribers-1500": grouped.Prescribers(groups=1_500),
    "equal-risk-30": grouped.Prescribers(groups=30, risk_spread=0),
    "equal-risk-100": grouped.Prescribers(groups=100, risk_spread=0),
    "equal-risk-1500": grouped.Prescribers(groups=1_500, risk_spread=0),
    "weak-dose": beyond_two_arms.Dose(strength=0.07),
    "weak-score": beyond_two_arms.GeneticScore(strength=0.08),
    "weak-providers": beyond_two_arms.Providers(strength=0.17),
    "weak-late-start": beyond_two_arms.LateStart(strength=0.008),
}


Seed = int | list[int]


def mechanism_of(design: DesignName, seed: Seed) -> Simulation:
    """Return the mechanism that the cohort with this seed comes from."""
    (generator,) = np.random.default_rng(seed).spawn(1)
    return MECHANISMS[design].for_one_cohort(generator)


def simulate(design: DesignName = "plco", subjects: int | None = None, seed: Seed = 0) -> pd.DataFrame:
    mechanism = mechanism_of(design, seed)
    if subjects and subjects > _SURELY_FITS:
        _check_memory(mechanism, subjects)
    return mechanism.draw(subjects or mechanism.subjects, np.random.default_rng(seed))


def _check_memory(mechanism: Simulation, subjects: int) -> None:
    columns = mechanism.draw(1_000, np.random.default_rng(0)).shape[1]
    if subjects > (most := memory_limit() // (_BYTES_FOR_A_CELL * columns)):
        raise InputError(f"Option `subjects`: this machine's memory holds about {most:,} of this design.")


def truth(design: DesignName, times: ArrayLike, seed: Seed = 0) -> Floats:
    """Return the true survival difference. Only in a random design does it depend on `seed`."""
    return mechanism_of(design, seed).truth(np.asarray(times, float))["survival_difference", "all"]


def analysis_options(design: DesignName) -> dict[str, Any]:
    mechanism = MECHANISMS[design]
    return {**asdict(mechanism.columns), "times": mechanism.times, **mechanism.options}
