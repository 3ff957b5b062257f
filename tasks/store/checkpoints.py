"""Finished work, kept so that the same command resumes an interrupted run.

Only the client reads and writes checkpoints, so workers need no access to them.
"""

import io
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, get_args, overload
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from ivsurv.estimators.options.method import MethodOptions, ModelRole

from ..options.execution import ExecutionOptions
from .provenance import analysis_options, code_version, digest
from .storage import Folder, Location

Arrays = dict[str, NDArray[Any]]


class Store:
    """Named sets of arrays. With no folder it keeps nothing."""

    def __init__(self, folder: Folder | None = None) -> None:
        self._folder = folder

    def get(self, name: str) -> Arrays | None:
        """The arrays put under `name`; None if there are none, or if they are damaged."""
        if self._folder is None:
            return None
        try:
            content = self._folder.read(_file_name(name))
            if content is None:
                return None
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                # Damage to the archive's directory can hide an array without failing a checksum.
                return {key: archive[f"arr_{index}"] for index, key in enumerate(archive["names"].tolist())}
        except Exception:  # Damage surfaces as a dozen kinds of error, and the cure is always to recompute.
            return None

    def put(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        if self._folder is None:
            return
        content = io.BytesIO()
        np.savez(content, *arrays.values(), names=np.array(list(arrays), dtype=str), allow_pickle=False)
        try:
            self._folder.write(_file_name(name), content.getvalue())
        except OSError as error:
            warnings.warn(
                f"A checkpoint could not be written in {self._folder} ({error.strerror}). "
                "The run goes on, but would repeat that work if it were interrupted.",
                stacklevel=1,
            )


class Checkpoints:
    """A folder with one store for each combination of data, options and code."""

    def __init__(self, location: Location | Folder) -> None:
        self.root = Folder.at(location).private()
        self._opened: list[Folder] = []

    def open(self, fingerprint: str, options: BaseModel) -> Store:
        """The store of this work. `fingerprint` names the data, or is any label where there is none."""
        if isinstance(options, MethodOptions) and _has_own_classifier(options):
            warnings.warn(
                "No checkpoints are kept: a scikit-learn classifier could be restored only by unpickling it.",
                stacklevel=1,
            )
            return Store()
        folder = self.root / digest([fingerprint, analysis_options(options), code_version()])[:32]
        self._opened.append(folder)
        return Store(folder)

    def clear(self) -> None:
        """Remove the stores opened here, once their result is safe. Those of other runs stay."""
        for folder in self._opened:
            with suppress(OSError):
                folder.remove()
        self.root.remove_if_empty()


@overload
def checkpoints_for(execution: ExecutionOptions, out: Folder) -> Checkpoints: ...
@overload
def checkpoints_for(execution: ExecutionOptions, out: None) -> Checkpoints | None: ...
def checkpoints_for(execution: ExecutionOptions, out: Folder | None) -> Checkpoints | None:
    """Where the options say, or else beside `out`. A place that cannot be written is refused now."""
    location = execution.checkpoints or (out and out.beside("checkpoints"))
    if not location:
        return None
    Folder.at(location).check_writable("checkpoints")
    return Checkpoints(location)


def _file_name(name: str) -> str:
    return f"{quote(name, safe='')}.npz"


def _has_own_classifier(options: MethodOptions) -> bool:
    return any(not isinstance(options.learner_of(nuisance)[0], str) for nuisance in get_args(ModelRole))
