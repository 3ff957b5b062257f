"""Lets several analyses fit a model once, if all that the fit could depend on is the same in them."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dask.tokenize import tokenize

from ivsurv.estimators.data.sample import Sample
from ivsurv.estimators.nuisance.model_plan import ModelPlan

# The models that were used longest ago are forgotten, so that memory does not grow with the analyses.
_MOST_MODELS = 24
# These settings reach a fit only through its `Nuisance` and its sample, if at all.
_NOT_OF_A_FIT = ("times", "primary_time", "confidence", "bootstrap", "competing", "min_cell")


class SharedFits:
    def __init__(self) -> None:
        self._models: OrderedDict[Hashable, tuple[threading.Lock, dict[Any, Any]]] = OrderedDict()
        self._lock = threading.Lock()

    @contextmanager
    def of(self, model: Hashable) -> Iterator[dict[Any, Any]]:
        """Yield what is known of a model, to be added to. Another analysis that needs it waits meanwhile."""
        with self._lock:
            lock, known = self._models.setdefault(model, (threading.Lock(), {}))
            self._models.move_to_end(model)
            if len(self._models) > _MOST_MODELS:
                self._models.popitem(last=False)
        with lock:
            yield known


def model_hashes(
    plan: ModelPlan, samples: Sequence[Sample], screened: Sequence[Sequence[set[int]]]
) -> dict[str, str]:
    """Return a hash for each model. `screened` has the covariates that were selected in each fold."""
    settings = {name: value for name, value in plan.settings if name not in _NOT_OF_A_FIT}
    kept = {name: [sorted(plan.covariates_kept(name, each)) for each in screened] for name in plan.nuisances}
    of_samples = {
        sees_follow_up: tokenize([each if sees_follow_up else each.without_follow_up() for each in samples])
        for sees_follow_up in (False, True)
    }
    return {
        name: tokenize(
            name, name in plan.weights, model, of_samples[model.sees_follow_up], kept[name], settings
        )
        for name, model in plan.nuisances.items()
    }
