"""A Monte Carlo study: each replicate is a whole analysis of a new cohort, run as one Dask task."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.monte_carlo import KEPT, by_time, integrated
from ivsurv.estimators.synthetic.paper import DISTORTED, FiveNormals
from ivsurv.tasks.analysis import Analysis, Progress
from ivsurv.tasks.checkpoints import Arrays, Checkpoints
from ivsurv.tasks.errors import InputError
from ivsurv.tasks.graph import defer
from ivsurv.tasks.options import Options, parse_options
from ivsurv.tasks.options.study import DesignName, StudyOptions
from ivsurv.tasks.runner import LocalRunner, Runner
from ivsurv.tasks.simulate import WORLDS, analysis_options, simulate

_LABELS = ["estimator", "quantity", "group"]
# A phrase of each warning whose frequency is reported.
_WARNINGS = {
    "warned_weak": "instrument is weak",
    "warned_administrative": "looks administrative",
    "warned_bounded": "were bounded",
}


@dataclass(frozen=True)
class Cell:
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


def cells_of(study: StudyOptions) -> list[Cell]:
    cells = []
    for design, learner, misspecified in product(study.designs, study.learners, study.misspecified):
        options = analysis_options(design) | {"learner": learner}
        if study.estimators:
            options["estimators"] = study.estimators
        if misspecified != "none":
            if not isinstance(WORLDS[design], FiveNormals):
                raise InputError(
                    f"The design `{design}` has no distorted covariates, so `misspecified` must be `none`."
                )
            options["nuisances"] = {role: {"covariates": DISTORTED} for role in misspecified.split("+")}
        cells.append(
            Cell(
                design,
                learner,
                misspecified,
                study.subjects or WORLDS[design].subjects,
                parse_options(options | study.analysis),
            )
        )
    return cells


@dataclass(frozen=True)
class Tables:
    summary: pd.DataFrame
    by_time: pd.DataFrame


def run_cell(
    cell: Cell, study: StudyOptions, runner: Runner, checkpoints: Checkpoints, progress: Progress
) -> Tables:
    """Every replicate is checkpointed as it ends, and serves any study that has the same cell."""
    store = checkpoints.open(f"{cell.design}-{cell.subjects}-{study.seed}", cell.options)
    finished = {
        number: arrays for number in range(study.replicates) if (arrays := store.get(f"replicate-{number}"))
    }
    wanted = [number for number in range(study.replicates) if number not in finished]

    def keep(position: int, arrays: Arrays) -> None:
        store.put(f"replicate-{wanted[position]}", arrays)
        finished[wanted[position]] = arrays
        progress(str(cell), len(finished), study.replicates)

    progress(str(cell), len(finished), study.replicates)
    runner.collect([defer(_replicate, cell, study.seed, number) for number in wanted], keep)
    return _summarise(cell, [finished[number] for number in range(study.replicates)])


def _replicate(cell: Cell, seed: int, number: int) -> Arrays:
    # Cells of one design analyse the same cohorts, which makes their differences precise.
    cohort = simulate(cell.design, cell.subjects, [seed, zlib.crc32(cell.design.encode()), number])
    try:
        result = Analysis(cohort, cell.options, LocalRunner(threads=1)).run()
    except InputError as error:
        return {"refused": np.array(str(error))}
    warnings = " ".join(result.diagnostics["warnings"])
    labels = result.table[_LABELS].to_numpy(str)
    starts = np.flatnonzero(np.append(True, (labels[1:] != labels[:-1]).any(axis=1)))
    return {
        "labels": labels[starts],
        "starts": starts,
        "values": result.table[list(KEPT)].to_numpy(),
        "warned": np.array([phrase in warnings for phrase in _WARNINGS.values()]),
    }


def _series(replicates: Sequence[Arrays]) -> Iterator[tuple[tuple[str, ...], dict[str, Floats]]]:
    """For each estimator, quantity and group: the kept columns, as replicates x times."""
    collected: dict[tuple[str, ...], list[Floats]] = {}
    for arrays in replicates:
        for labels, values in zip(
            arrays["labels"].tolist(), np.split(arrays["values"], arrays["starts"][1:]), strict=True
        ):
            collected.setdefault(tuple(labels), []).append(values)
    for key, series in collected.items():
        yield key, dict(zip(KEPT, np.array(series).transpose(2, 0, 1), strict=True))


def _summarise(cell: Cell, replicates: Sequence[Arrays]) -> Tables:
    analysed = [arrays for arrays in replicates if "refused" not in arrays]
    if not analysed:
        raise InputError(f"Every cohort of `{cell}` was refused. {replicates[0]['refused']}")
    times = np.array(cell.options.times)
    truth = WORLDS[cell.design].truth(times)
    warned = dict(zip(_WARNINGS, np.mean([arrays["warned"] for arrays in analysed], axis=0), strict=True))
    summary, curves = [], []
    for key, kept in _series(analysed):
        if (true := truth.get((key[1], key[2]))) is None:
            continue
        labels = cell.labels | dict(zip(_LABELS, key, strict=True))
        summary.append(
            labels
            | integrated(kept, true, cell.subjects)
            | {"refused": len(replicates) - len(analysed)}
            | warned
        )
        if not key[1].endswith(("_share", "_mean")):
            curves.append(pd.DataFrame(labels | {"time": times} | by_time(kept, true)))
    return Tables(pd.DataFrame(summary), pd.concat(curves))
