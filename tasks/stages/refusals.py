"""Cohorts that are well formed, and that the method still cannot analyse as asked."""

from collections.abc import Iterable, Iterator

import numpy as np

from ivsurv.estimators.data.records import Records
from ivsurv.estimators.settings import FEWEST_CLUSTERS, Settings

from ..cohort.validate.covariates import MAX_SUBGROUPS
from ..errors import InputError

_UNITS_IN_A_FOLD, _CELLS_OF_A_MODIFIER = 2, 4


def refuse(problems: Iterable[str]) -> None:
    """Raise one error that lists all the problems, if there are any."""
    if found := list(problems):
        raise InputError(*found)


def size_problems(settings: Settings) -> Iterator[str]:
    """Yield a message if there are too few clusters or subjects, or too many subgroups."""
    units = settings.grouping.units
    if settings.clustered and units < FEWEST_CLUSTERS:
        yield (
            f"`cluster` has only {units} clusters, and a standard error needs at least {FEWEST_CLUSTERS}. "
            "If subjects were randomised within them, list the column in `covariates` or `strata` instead."
        )
    elif not settings.clustered and units < _UNITS_IN_A_FOLD * settings.folds:
        yield (
            f"{units} subjects are too few for {settings.folds} folds: each needs at least "
            f"{_UNITS_IN_A_FOLD}. Lower `folds`."
        )
    for variable in (settings.variables[index] for index in settings.modifier_variables):
        if len(variable.levels) > MAX_SUBGROUPS:
            yield f"`{variable.name}` has over {MAX_SUBGROUPS} levels, too many for `modifiers`: group them."


def modifier_problems(sample: Records, settings: Settings) -> Iterator[str]:
    """Yield a message for each effect modifier that does not vary, or that describes too few."""
    for index in settings.modifier_variables:
        values = sample.covariates[index]
        known, name = values[~np.isnan(values)], settings.variables[index].name
        if len(np.unique(known)) < 2:
            yield f"`{name}` does not vary: remove it from `modifiers`."
        elif settings.min_cell and len(known) < _CELLS_OF_A_MODIFIER * settings.min_cell:
            yield (
                f"`{name}` is known for fewer than {_CELLS_OF_A_MODIFIER} times `min_cell` subjects, so an "
                "effect along it would describe a few of them: remove it from `modifiers`."
            )
