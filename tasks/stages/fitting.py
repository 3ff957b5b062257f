"""The stages that fit the nuisance models, with a Dask task for each model, fold and block of time."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count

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
    split_key,
    training_data_key,
)
from ivsurv.estimators.nuisance.model_plan import ModelPlan
from ivsurv.estimators.nuisance.models import Fit, Nuisance, TrainingData

from ..cohort.prepared import PreparedCohort
from ..options import Options
from ..runtime.dask_internals import for_any_worker
from ..runtime.graph import constant, defer
from ..runtime.runner import Runner
from ..store.checkpoints import Store
from .execution import Execution, Progress
from .planning import Planned
from .shared_fits import SharedFits, model_hashes


class SharedInputs:
    """The tasks that fits have in common. Those that need the same input are given the same task for it."""

    def __init__(self, planned: Planned) -> None:
        self._plan, self._sample = planned.plan.models, planned.sample
        self.plan = planned.shared_plan.models
        self._tasks: dict[Hashable, Delayed] = {}

    def training_data(self, step: Step) -> Delayed:
        key = training_data_key(_nuisance(self._plan, step.nuisance), step.number)
        return self._tasks.setdefault(key, defer(_training_data, self.plan, step, self._sample))

    def split(self, step: Step, repeat: int, fold: int) -> Delayed:
        key = split_key(_nuisance(self._plan, step.nuisance), step.number), repeat, fold
        if key not in self._tasks:
            self._tasks[key] = defer(split_fold, self.training_data(step), self.plan, repeat, fold)
        return self._tasks[key]

    def screened(self, repeat: int, fold: int) -> list[Delayed]:
        """Return the covariates that each of the screening models selects in one fold."""
        for name in self._plan.screening:
            if (name, repeat, fold) not in self._tasks:
                data, split = self.training_data(Step(name, 0)), self.split(Step(name, 0), repeat, fold)
                self._tasks[name, repeat, fold] = for_any_worker(
                    defer(screen_covariates, self.plan, name, data, split)
                )
        return [self._tasks[name, repeat, fold] for name in self._plan.screening]

    def persist(self, runner: Runner) -> None:
        """Compute all that has been asked for so far, so that no model has to compute it again."""
        self._tasks = dict(zip(self._tasks, runner.persist(list(self._tasks.values())), strict=True))

    def release(self) -> None:
        self._tasks = {}


@dataclass(frozen=True)
class Fitting:
    """What the fits of all the models start from."""

    plan: ModelPlan
    inputs: SharedInputs
    keys: list[FitKey]  # of every fit
    resumed: dict[FitKey, Fit]  # from checkpoints
    store: Store
    progress: Progress
    shared: SharedFits
    hashes: Mapping[str, str]  # under which each model is shared
    _made: Iterator[int] = field(default_factory=lambda: count(1))

    @property
    def models(self) -> list[str]:
        return list(self.plan.nuisances)

    def record(self, key: FitKey, fit: Fit) -> None:
        self.store.put(_checkpoint_name(key), fit.to_arrays())
        self.progress("fit", len(self.resumed) + next(self._made), len(self.keys))


@dataclass(frozen=True)
class ModelFits:
    tasks: dict[FitKey, Delayed]  # whose results stay on the workers
    size: ModelSize  # of the largest fit
    shared: int  # the fits that another analysis had made


@dataclass(frozen=True)
class Fitted:
    by_repeat: list[list[Mapping[str, list[Delayed]]]]  # for each repeat and fold, its `FoldFits` as tasks
    sizes: dict[str, ModelSize]
    store: Store  # the checkpoints of this analysis
    shared: SharedFits
    hashes: Mapping[str, str]
    fits: int
    fits_resumed: int
    fits_shared: int

    @classmethod
    def of(cls, fitting: Fitting, models: Mapping[str, ModelFits]) -> "Fitted":
        fitting.inputs.release()
        settings = fitting.plan.settings

        def of_fold(repeat: int, fold: int) -> Mapping[str, list[Delayed]]:
            return {
                name: [models[name].tasks[FitKey(repeat, fold, name, step)] for step in range(nuisance.steps)]
                for name, nuisance in fitting.plan.nuisances.items()
            }

        by_repeat = [
            [of_fold(repeat, fold) for fold in range(settings.folds_used)]
            for repeat in range(settings.repeats_used)
        ]
        sizes = {name: fits.size for name, fits in models.items()}
        counts = len(fitting.keys), len(fitting.resumed), sum(each.shared for each in models.values())
        return cls(by_repeat, sizes, fitting.store, fitting.shared, fitting.hashes, *counts)


def start_fitting(
    cohort: PreparedCohort, planned: Planned, options: Options, execution: Execution
) -> Fitting:
    """Read the checkpoints, and screen the covariates in each fold that still has a fit to be made."""
    plan, inputs, store = planned.plan.models, SharedInputs(planned), Store()
    if execution.checkpoints:
        store = execution.checkpoints.open(f"{cohort.fingerprint}-{cohort.key_hash}", options)
    keys = [
        FitKey(repeat, fold, name, step)
        for repeat in range(plan.settings.repeats_used)
        for fold in range(plan.settings.folds_used)
        for name, nuisance in plan.nuisances.items()
        for step in range(nuisance.steps)
    ]
    resumed = {key: Fit.from_arrays(arrays) for key in keys if (arrays := store.get(_checkpoint_name(key)))}
    execution.progress("fit", len(resumed), len(keys))
    for key in keys:
        if execution.shared_fits or key not in resumed:
            inputs.screened(key.repeat, key.fold)
    inputs.persist(execution.runner)
    hashes = {name: name for name in plan.nuisances}
    if execution.shared_fits:
        samples = list({each.key: each for each in (planned.sample, planned.correction_sample)}.values())
        screened = [inputs.screened(*fold) for fold in dict.fromkeys(key[:2] for key in keys)]
        (hashes,) = execution.runner.compute([defer(model_hashes, inputs.plan, samples, screened)])
    shared = execution.shared_fits or SharedFits()
    return Fitting(plan, inputs, keys, resumed, store, execution.progress, shared, hashes)


def fit_model(name: str, fitting: Fitting, runner: Runner) -> ModelFits:
    """Make each fit of one model that has not been made, and write a checkpoint as each one ends."""
    with fitting.shared.of(fitting.hashes[name]) as known:
        return _fit_model(name, fitting, known, runner)


def _fit_model(name: str, fitting: Fitting, known: dict[FitKey, Fit], runner: Runner) -> ModelFits:
    nuisance, inputs = fitting.plan.nuisances[name], fitting.inputs
    keys, tasks = [key for key in fitting.keys if key.nuisance == name], dict[FitKey, Delayed]()

    def arguments(key: FitKey) -> tuple[object, ...]:
        step = Step(name, key.step)
        data, split = inputs.training_data(step), inputs.split(step, key.repeat, key.fold)
        initial_fit = tasks[key._replace(step=0)] if nuisance.builds_on_initial_fit(key.step) else None
        return inputs.plan, key, data, split, inputs.screened(key.repeat, key.fold), initial_fit

    for step in range(nuisance.steps):
        folds = pilot_folds(fitting.plan, Step(name, step))
        pilots = [for_any_worker(defer(run_pilot, *arguments(FitKey(0, fold, name, step)))) for fold in folds]
        for key in (key for key in keys if key.step == step):
            resumed = known.get(key) or fitting.resumed.get(key)
            tasks[key] = (
                constant(resumed) if resumed else for_any_worker(defer(fit_fold, *arguments(key), pilots))
            )

    sizes, shared = [], len(known)

    def record(position: int, fit: Fit) -> None:
        sizes.append((fit.training_rows, fit.model.trees))
        known[keys[position]] = fit
        if keys[position] not in fitting.resumed:
            fitting.record(keys[position], fit)

    persisted = runner.persist([tasks[key] for key in keys], record)
    return ModelFits(
        dict(zip(keys, persisted, strict=True)), ModelSize(*map(max, zip(*sizes, strict=True))), shared
    )


def _checkpoint_name(key: FitKey) -> str:
    return f"fit-{key.repeat}-{key.fold}-{key.nuisance}-{key.step}"


def _nuisance(plan: ModelPlan, name: str) -> Nuisance:
    return plan.nuisances.get(name) or plan.screening[name]


def _training_data(plan: ModelPlan, step: Step, sample: Sample) -> TrainingData:
    nuisance = _nuisance(plan, step.nuisance)
    return nuisance.training_data(sample, nuisance.subsamplings[step.number])
