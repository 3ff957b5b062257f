"""The stage that fits the nuisance models: a task for each fold, model and block of time."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from dask.delayed import Delayed

from ivsurv.estimators.data.sample import Sample
from ivsurv.estimators.inference.conclusion import ModelSize
from ivsurv.estimators.nuisance.cross_fitting import (
    FitKey,
    Step,
    fit_fold,
    pilot_folds,
    run_pilot,
    screen_covariates,
    split_fold,
    training_data_key,
)
from ivsurv.estimators.nuisance.models import Fit, Nuisance, TrainingData
from ivsurv.estimators.nuisance.plan import ModelPlan

from ..cohort.prepared import PreparedCohort
from ..options import Options
from ..runtime.graph import defer, identity
from ..store.checkpoints import Store
from .execution import Execution
from .planning import Planned


@dataclass(frozen=True)
class Fitted:
    by_repeat: list[list[Delayed]]  # for each repeat and fold, a task whose `FoldFits` stay on the workers
    training_data: dict[Step, Delayed]  # tasks that the bootstrap can run again
    sizes: dict[str, ModelSize]
    store: Store  # the checkpoints of this analysis
    fits: int
    fits_resumed: int


def fit(cohort: PreparedCohort, planned: Planned, options: Options, execution: Execution) -> Fitted:
    """Make every fit that has no checkpoint, and write a checkpoint as each one ends."""
    runner, graph, store = execution.runner, FitGraph(planned), Store()
    if execution.checkpoints:
        store = execution.checkpoints.open(f"{cohort.fingerprint}-{cohort.key_hash}", options)
    resumed = {
        key: Fit.from_arrays(arrays) for key in graph.keys if (arrays := store.get(_checkpoint_name(key)))
    }
    tasks = graph.fits({key: defer(identity, fit) for key, fit in resumed.items()})
    tasks = dict(zip(tasks, runner.persist(list(tasks.values())), strict=True))
    repeats = range(planned.plan.settings.repeats_used)
    by_repeat = [runner.persist(graph.by_fold(tasks, repeat)) for repeat in repeats]

    sizes = {key: ModelSize(fit.training_rows, fit.model.trees) for key, fit in resumed.items()}
    wanted = [key for key in tasks if key not in resumed]

    def record(position: int, fit: Fit) -> None:
        store.put(_checkpoint_name(wanted[position]), fit.to_arrays())
        sizes[wanted[position]] = ModelSize(fit.training_rows, fit.model.trees)
        execution.progress("fit", len(sizes), len(tasks))

    execution.progress("fit", len(sizes), len(tasks))
    runner.compute([tasks[key] for key in wanted], record)
    return Fitted(
        by_repeat, graph.all_training_data(), _largest_by_model(sizes), store, len(tasks), len(resumed)
    )


def _checkpoint_name(key: FitKey) -> str:
    return f"fit-{key.repeat}-{key.fold}-{key.nuisance}-{key.step}"


def _largest_by_model(sizes: Mapping[FitKey, ModelSize]) -> dict[str, ModelSize]:
    largest: dict[str, ModelSize] = {}
    for key, size in sizes.items():
        largest[key.nuisance] = ModelSize(*map(max, size, largest.get(key.nuisance, size)))
    return largest


class FitGraph:
    """Builds the tasks, and runs none. Fits that need the same input are given the same task for it."""

    def __init__(self, planned: Planned) -> None:
        self._plan, self._sample = planned.plan.models, planned.sample
        self._remote_plan = defer(getattr, planned.remote_plan, "models")
        self._shared: dict[Hashable, Delayed] = {}
        settings = self._plan.settings
        self.keys = [
            FitKey(repeat, fold, name, step)
            for repeat in range(settings.repeats_used)
            for fold in range(settings.folds_used)
            for name, nuisance in self._plan.nuisances.items()
            for step in range(nuisance.steps)
        ]

    def fits(self, resumed: Mapping[FitKey, Delayed]) -> dict[FitKey, Delayed]:
        """Return a task for every fit, building on those that were `resumed` from checkpoints."""
        fits = dict(resumed)
        for name, nuisance in self._plan.nuisances.items():
            for step in range(nuisance.steps):
                pilots = [
                    defer(run_pilot, *self._inputs(FitKey(0, fold, name, step), fits), anywhere=True)
                    for fold in pilot_folds(self._plan, Step(name, step))
                ]
                for key in self.keys:
                    if (key.nuisance, key.step) == (name, step) and key not in fits:
                        fits[key] = defer(fit_fold, *self._inputs(key, fits), pilots, anywhere=True)
        return fits

    def by_fold(self, fits: Mapping[FitKey, Delayed], repeat: int) -> list[Delayed]:
        """Return for each fold a task that gathers its `FoldFits`."""
        tasks = []
        for fold in range(self._plan.settings.folds_used):
            of_fold = {
                name: [fits[FitKey(repeat, fold, name, step)] for step in range(nuisance.steps)]
                for name, nuisance in self._plan.nuisances.items()
            }
            tasks.append(defer(dict, of_fold))
        return tasks

    def all_training_data(self) -> dict[Step, Delayed]:
        steps = dict.fromkeys(Step(key.nuisance, key.step) for key in self.keys)
        return {step: self._training_data(step) for step in steps}

    def _inputs(self, key: FitKey, fits: Mapping[FitKey, Delayed]) -> tuple[object, ...]:
        """Return the arguments that `run_pilot` and `fit_fold` have in common."""
        step, nuisance = Step(key.nuisance, key.step), self._plan.nuisances[key.nuisance]
        initial_fit = fits[key._replace(step=0)] if nuisance.builds_on_initial_fit(key.step) else None
        screened = [self._screening(name, key.repeat, key.fold) for name in self._plan.screening]
        data, split = self._training_data(step), self._split(step, key.repeat, key.fold)
        return self._remote_plan, key, data, split, screened, initial_fit

    def _training_data(self, step: Step) -> Delayed:
        key = training_data_key(_nuisance(self._plan, step.nuisance), step.number)
        if key not in self._shared:
            self._shared[key] = defer(_training_data, self._remote_plan, step, self._sample)
        return self._shared[key]

    def _split(self, step: Step, repeat: int, fold: int) -> Delayed:
        key = _nuisance(self._plan, step.nuisance).subsamplings[step.number], repeat, fold
        if key not in self._shared:
            self._shared[key] = defer(split_fold, self._training_data(step), self._remote_plan, repeat, fold)
        return self._shared[key]

    def _screening(self, name: str, repeat: int, fold: int) -> Delayed:
        key, step = (name, repeat, fold), Step(name, 0)
        if key not in self._shared:
            data, split = self._training_data(step), self._split(step, repeat, fold)
            self._shared[key] = defer(screen_covariates, self._remote_plan, name, data, split, anywhere=True)
        return self._shared[key]


def _nuisance(plan: ModelPlan, name: str) -> Nuisance:
    return plan.nuisances.get(name) or plan.screening[name]


def _training_data(plan: ModelPlan, step: Step, sample: Sample) -> TrainingData:
    nuisance = _nuisance(plan, step.nuisance)
    return nuisance.training_data(sample, nuisance.subsamplings[step.number])
