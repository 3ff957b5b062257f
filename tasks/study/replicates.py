"""A Monte Carlo study: each replicate is a whole analysis of a new cohort, run as one Dask task."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.synthetic.mechanism import Simulation
from ivsurv.estimators.synthetic.monte_carlo import KEPT, by_time, covered_or_warned, integrated
from ivsurv.estimators.synthetic.paper import DISTORTED, FiveNormals

from ..errors import InputError
from ..options import Options, parse_options
from ..options.study import DesignName, StudyOptions
from ..runtime.graph import defer
from ..runtime.runner import LocalRunner, Runner
from ..stages.analysis import analyse
from ..stages.execution import Execution, Progress
from ..store.checkpoints import Arrays, Checkpoints
from .designs import MECHANISMS, analysis_options, mechanism_of, simulate

_LABELS = ["estimator", "quantity", "group"]
# The warnings whose frequency is reported.
_WARNINGS = (
    "instruments_disagree",
    "weak",
    "administrative",
    "bounded",
    "overlap",
    "thin_levels",
    "unfollowed",
    "invalid",
    "misfit",
    "influential",
    "few_clusters",
    "one_arm_strata",
    "impossible",
    "not_monotone",
    "input",
)


@dataclass(frozen=True)
class Case:
    """One combination of a study's lists."""

    design: DesignName
    learner: str
    misspecified: str
    subjects: int
    options: Options

    def __str__(self) -> str:
        return f"{self.design}, {self.learner}, misspecified: {self.misspecified}"

    @property
    def labels(self) -> dict[str, Any]:
        return {
            "design": self.design,
            "subjects": self.subjects,
            "learner": self.learner,
            "misspecified": self.misspecified,
        }


def cases_of(study: StudyOptions) -> list[Case]:
    cases = []
    for design, learner, misspecified in product(study.designs, study.learners, study.misspecified):
        options = analysis_options(design) | {"learner": learner}
        if study.estimators:
            options["estimators"] = study.estimators
        if misspecified != "none":
            if not isinstance(MECHANISMS[design], FiveNormals):
                raise InputError(
                    f"The design `{design}` has no distorted covariates, so `misspecified` must be `none`."
                )
            options["nuisances"] = {role: {"covariates": DISTORTED} for role in misspecified.split("+")}
        cases.append(
            Case(
                design,
                learner,
                misspecified,
                study.subjects or MECHANISMS[design].subjects,
                parse_options(options | study.analysis),
            )
        )
    return cases


@dataclass(frozen=True)
class Tables:
    summary: pd.DataFrame
    by_time: pd.DataFrame


def run_case(
    case: Case, study: StudyOptions, runner: Runner, checkpoints: Checkpoints, progress: Progress
) -> Tables:
    """Every replicate is checkpointed as it ends, and serves any study that has the same case."""
    store = checkpoints.open(f"{case.design}-{case.subjects}-{study.seed}", case.options)
    finished = {
        number: arrays for number in range(study.replicates) if (arrays := store.get(f"replicate-{number}"))
    }
    wanted = [number for number in range(study.replicates) if number not in finished]

    def keep(position: int, arrays: Arrays) -> None:
        store.put(f"replicate-{wanted[position]}", arrays)
        finished[wanted[position]] = arrays
        progress(str(case), len(finished), study.replicates)

    progress(str(case), len(finished), study.replicates)
    runner.compute([defer(_replicate, case, study.seed, number) for number in wanted], keep)
    return _summarise(case, [finished[number] for number in range(study.replicates)])


def _replicate(case: Case, seed: int, number: int) -> Arrays:
    """The rows of one cohort's table that have a known truth, with that truth in a last column."""
    # Cases of one design analyse the same cohorts, which makes their differences precise.
    own_seed = [seed, zlib.crc32(case.design.encode()), number]
    cohort = simulate(case.design, case.subjects, own_seed)
    try:
        result = analyse(cohort, case.options, Execution(LocalRunner(threads=1)))
    except InputError as error:
        return {"refused": np.array(str(error))}
    labels, values = result.table[_LABELS].to_numpy(str), result.table[list(KEPT)].to_numpy()
    starts = np.flatnonzero(np.append(True, (labels[1:] != labels[:-1]).any(axis=1)))
    series = dict(zip(map(tuple, labels[starts].tolist()), np.split(values, starts[1:]), strict=True))
    # The bounds' rows carry the interval for the effect on everyone.
    series |= {
        (name, "population_effect", group): rows
        for (name, quantity, group), rows in series.items()
        if quantity == "population_lower"
    }
    truth = _truth(mechanism_of(case.design, own_seed), case.options.times)
    # Under another design's options a quantity may have no times, and so no truth to compare with.
    known = {
        key: np.column_stack([rows, truth[key[1:]]])
        for key, rows in series.items()
        if len(rows) == len(truth.get(key[1:], ()))
    }
    return {
        "labels": np.array(list(known)),
        "ends": np.cumsum([len(rows) for rows in known.values()]),
        "values": np.concatenate(list(known.values())),
        "warned": np.array([code in result.diagnostics["warning_codes"] for code in _WARNINGS]),
    }


@lru_cache(maxsize=2)
def _truth(mechanism: Simulation, times: tuple[float, ...]) -> dict[tuple[str, str], Floats]:
    return mechanism.truth(np.array(times))


def _series(replicates: Sequence[Arrays]) -> Iterator[tuple[tuple[str, ...], dict[str, Floats]]]:
    """By estimator, quantity and group: the kept columns, `truth` and `misfit`, as replicates x times."""
    collected: dict[tuple[str, ...], list[Floats]] = {}
    for arrays in replicates:
        misfit = np.full(len(arrays["values"]), arrays["warned"][_WARNINGS.index("misfit")])
        blocks = np.split(np.column_stack([arrays["values"], misfit]), arrays["ends"][:-1])
        for labels, values in zip(arrays["labels"].tolist(), blocks, strict=True):
            collected.setdefault(tuple(labels), []).append(values)
    for key, series in collected.items():
        yield key, dict(zip((*KEPT, "truth", "misfit"), np.array(series).transpose(2, 0, 1), strict=True))


def _summarise(case: Case, replicates: Sequence[Arrays]) -> Tables:
    analysed = [arrays for arrays in replicates if "refused" not in arrays]
    if not analysed:
        raise InputError(f"Every cohort of `{case}` was refused. {replicates[0]['refused']}")
    times = np.array(case.options.times)
    warned = dict(
        zip(
            (f"warned_{code}" for code in _WARNINGS),
            np.mean([arrays["warned"] for arrays in analysed], axis=0),
            strict=True,
        )
    )
    summary, curves = [], []
    for key, kept in _series(analysed):
        true, misfit = kept["truth"], kept["misfit"] > 0
        labels = case.labels | dict(zip(_LABELS, key, strict=True))
        summary.append(
            labels
            | integrated(kept, true, case.subjects)
            | {"covered_or_warned": covered_or_warned(kept, true, misfit)}
            | {"refused": len(replicates) - len(analysed)}
            | warned
        )
        if true.shape[1] == len(times):
            curves.append(pd.DataFrame(labels | {"time": times} | by_time(kept, true)))
    return Tables(pd.DataFrame(summary), pd.concat(curves))
