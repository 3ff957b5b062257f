"""Which code and which options produced a number."""

import hashlib
import json
import platform
from functools import cache
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ..options.execution import ExecutionOptions

NUMERICAL_PACKAGES = ("numba", "numpy", "pandas", "scikit-learn", "scipy", "xgboost")
CLUSTER_PACKAGES = ("dask", "distributed", "pyarrow")


def digest(value: Any) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@cache
def source_hash() -> str:
    """A hash of the code that computes, which tells apart two checkouts of one version."""
    sources = {}
    for package in ("ivsurv.estimators", "ivsurv.tasks"):
        root = Path(import_module(package).__path__[0])
        for path in root.rglob("*.py"):
            sources[f"{package}/{path.relative_to(root).as_posix()}"] = path.read_text(encoding="utf-8")
    return digest(sources)[:16]


@cache
def versions() -> dict[str, str]:
    return {
        "ivsurv": version("ivsurv"),
        "ivsurv-source": source_hash(),
        "python": platform.python_version(),
        **{name: _version_of(name) for name in (*NUMERICAL_PACKAGES, *CLUSTER_PACKAGES)},
    }


def _version_of(package: str) -> str:
    """XGBoost may be installed under another name, such as `xgboost-cpu`."""
    try:
        return version(package)
    except PackageNotFoundError:
        return str(import_module(package).__version__)


def code_version() -> list[str]:
    """All the code that can change an estimate."""
    return [versions()[name] for name in ("ivsurv-source", *NUMERICAL_PACKAGES)]


def analysis_options(options: BaseModel) -> dict[str, Any]:
    """The options that can change an estimate, as JSON would hold them."""
    return options.model_dump(mode="json", exclude=set(ExecutionOptions.model_fields))
