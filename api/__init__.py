"""Doubly robust instrumental-variable estimates of treatment effects on survival.

The names in `__all__`, `flows.estimate_flow` and the `ivsurv` command are the public interface.
Everything else may change.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ivsurv.tasks.errors import InputError

if TYPE_CHECKING:
    from ivsurv.tasks.result import Result
    from ivsurv.tasks.results import Results, load

    from ._estimate import estimate, estimate_many

__all__ = ["InputError", "Result", "Results", "__version__", "estimate", "estimate_many", "load"]
__version__ = version("ivsurv")

# Imported on first use, so that `ivsurv --help` does not wait for Dask and XGBoost.
_HOMES = {
    "estimate": "ivsurv._estimate",
    "estimate_many": "ivsurv._estimate",
    "Result": "ivsurv.tasks.result",
    "Results": "ivsurv.tasks.results",
    "load": "ivsurv.tasks.results",
}


def __getattr__(name: str) -> Any:
    if name == "flows":
        return import_module("ivsurv.flows")
    if name not in _HOMES:
        raise AttributeError(f"module 'ivsurv' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
