"""The Dask graph of the fits: one for each fold, nuisance and block of time, all on the sample."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

from dask.delayed import Delayed

from ivsurv.estimators.data.sample import Sample, Split
from ivsurv.estimators.nuisance.fitting import (
    fit_step,
    material_key,
    regression_from,
    screen,
    split_at,
    start_from,
    trees_to_grow,
    trial_folds,
    try_step,
)
from ivsurv.estimators.nuisance.learners import Start, Trial
from ivsurv.estimators.nuisance.models import Fit, Material, Nuisance
from ivsurv.estimators.nuisance.plan import Plan

from ..runtime.graph import defer
from .planning import Planned


@dataclass(frozen=True)
class FitKey:
    repeat: int
    fold: int
    nuisance: str
    step: int

    def __str__(self) -> str:
        return f"fit-{self.repeat}-{self.fold}-{self.nuisance}-{self.step}"


class Fitting:
    """Builds the graph; runs nothing."""

    def __init__(self, planned: Planned) -> None:
        self._plan, self._remote_plan, self._sample = planned.plan, planned.remote_plan, planned.sample
        self._tasks: dict[Hashable, Delayed] = {}
        settings = self._plan.settings
        self.keys = [
            FitKey(repeat, fold, name, step)
            for repeat in range(settings.rounds)
            for fold in range(settings.splits)
            for name, nuisance in self._plan.nuisances.items()
            for step in range(len(nuisance.draws))
        ]

    def fits(self, known: Mapping[FitKey, Delayed]) -> dict[FitKey, Delayed]:
        """Every fit, building on those that are `known` from checkpoints."""
        fits = dict(known)
        for name, nuisance in self._plan.nuisances.items():
            inherited: list[Delayed] = []
            for step in range(len(nuisance.draws)):
                material, trials = self._material(name, step), self._trials(name, step, fits)
                for key in self.keys:
                    if (key.nuisance, key.step) == (name, step) and key not in fits:
                        split = self._split(name, step, key.repeat, key.fold)
                        inputs = key, material, split, trials, inherited, *self._start(key, fits)
                        fits[key] = defer(_fit, self._remote_plan, *inputs, anywhere=True)
                # A step that stops at the best prediction leaves its evidence for the next one to act on.
                inherited = [] if nuisance.undersmooths(step) else trials
        return fits

    def _trials(self, name: str, step: int, fits: Mapping[FitKey, Delayed]) -> list[Delayed]:
        if not self._plan.nuisances[name].has_trials:
            return []
        material = self._material(name, step)
        return [
            defer(_try, self._remote_plan, key, material, *self._start(key, fits), anywhere=True)
            for key in (FitKey(0, fold, name, step) for fold in trial_folds(self._plan))
        ]

    def _start(self, key: FitKey, fits: Mapping[FitKey, Delayed]) -> tuple[list[Delayed], Delayed | None]:
        """The screens of a fit's fold, and the trunk if it builds on one."""
        on_trunk = self._plan.nuisances[key.nuisance].builds_on_trunk(key.step)
        return self._screens(key.repeat, key.fold), fits[replace(key, step=0)] if on_trunk else None

    def by_fold(self, fits: Mapping[FitKey, Delayed], repeat: int) -> list[Delayed]:
        """Each fold's fits, as scoring takes them."""
        steps = {name: range(len(nuisance.draws)) for name, nuisance in self._plan.nuisances.items()}
        return [
            defer(
                dict,
                {
                    name: [fits[FitKey(repeat, fold, name, step)] for step in own]
                    for name, own in steps.items()
                },
            )
            for fold in range(self._plan.settings.splits)
        ]

    def materials(self) -> dict[tuple[str, int], Delayed]:
        """By nuisance and step."""
        return {(key.nuisance, key.step): self._material(key.nuisance, key.step) for key in self.keys}

    def _material(self, name: str, step: int) -> Delayed:
        key = material_key(_nuisance(self._plan, name), step)
        if key not in self._tasks:
            self._tasks[key] = defer(_material, self._remote_plan, name, step, self._sample)
        return self._tasks[key]

    def _split(self, name: str, step: int, repeat: int, fold: int) -> Delayed:
        key = _nuisance(self._plan, name).draws[step], repeat, fold
        if key not in self._tasks:
            self._tasks[key] = defer(split_at, self._material(name, step), self._remote_plan, repeat, fold)
        return self._tasks[key]

    def _screens(self, repeat: int, fold: int) -> list[Delayed]:
        """What each model finds to matter, from its first step."""
        for name in self._plan.screened:
            if (name, repeat, fold) not in self._tasks:
                inputs = self._material(name, 0), self._split(name, 0, repeat, fold)
                self._tasks[name, repeat, fold] = defer(
                    _screen_covariates, self._remote_plan, name, *inputs, anywhere=True
                )
        return [self._tasks[name, repeat, fold] for name in self._plan.screened]


def _nuisance(plan: Plan, name: str) -> Nuisance:
    return plan.nuisances.get(name) or plan.screened[name]


def _material(plan: Plan, name: str, step: int, sample: Sample) -> Material:
    return _nuisance(plan, name).material(sample, step)


def _screen_covariates(plan: Plan, name: str, material: Material, split: Split) -> set[int]:
    return screen(plan.screened[name], material, split)


def _start(plan: Plan, material: Material, screens: list[set[int]], trunk: Fit | None) -> Start:
    settings = plan.settings
    asked = (settings.by, settings.probability_column, *settings.modifying)
    matter = {place for place in asked if place is not None}.union(*screens)
    return replace(start_from(trunk, material), matter=matter)


def _try(
    plan: Plan, key: FitKey, material: Material, screens: list[set[int]], trunk: Fit | None
) -> Trial | None:
    start = _start(plan, material, screens, trunk)
    return try_step(plan.nuisances[key.nuisance], key.step, material, plan, key.fold, start)


def _fit(
    plan: Plan,
    key: FitKey,
    material: Material,
    split: Split,
    trials: list[Trial | None],
    inherited: list[Trial | None],
    screens: list[set[int]],
    trunk: Fit | None,
) -> Fit:
    nuisance = plan.nuisances[key.nuisance]
    start = replace(
        _start(plan, material, screens, trunk),
        regression=regression_from(trials, plan, key.repeat, key.fold),
        trees=max(trees_to_grow(nuisance, key.step, each, plan) for each in (trials, inherited)),
    )
    return fit_step(nuisance, key.step, material, split, start)
