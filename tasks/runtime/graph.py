"""Builds Dask graphs: single tasks, and passes over a frame."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask
from dask.delayed import Delayed

from ivsurv.estimators.arrays import total

from .guest import call_as_guest

if TYPE_CHECKING:
    import dask.dataframe as dd

FAN_IN = 8
# The `meta` of partitions that are objects of our own, and not pandas frames.
OBJECTS = (None, object)
Merge = Callable[[list[Any]], Any]


def defer(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """Return a `dask.delayed` call of `function`. Its arguments may be tasks, also within lists and dicts."""
    call, inputs = _separate(function, arguments)
    return dask.delayed(call)(*inputs, dask_key_name=f"{call.__name__}-{uuid.uuid4().hex}")


def constant(value: Any) -> Delayed:
    """Return a task that holds one copy of a value for many other tasks."""
    return defer(_constant, value)


def item(task: Any, index: int | slice) -> Delayed:
    """Return `task[index]`, an operation that Dask's annotations leave out."""
    return task[index]


def tree_reduce(merge: Merge, parts: Sequence[Delayed]) -> Delayed:
    """Merge a few neighbours at a time. The tree is fixed, so the numbers do not depend on the cluster."""
    while len(parts) > 1:
        parts = [defer(merge, group) for group in neighbours(parts)]
    return parts[0]


def neighbours(parts: Sequence[Any]) -> list[list[Any]]:
    return [list(parts[start : start + FAN_IN]) for start in range(0, len(parts), FAN_IN)]


def map_frame(
    frame: "dd.DataFrame", function: Callable[..., Any], *arguments: Any, meta: Any
) -> "dd.DataFrame":
    """Return the frame of `function(partition, *arguments)`, whose columns `meta` declares."""
    call, inputs = _separate(function, (_Input(0), *arguments), first_input=1)
    return frame.map_partitions(call, *inputs, meta=meta, enforce_metadata=False, token=call.__name__)


def for_each_partition(frame: "dd.DataFrame", function: Callable[..., Any], *arguments: Any) -> list[Delayed]:
    """Return a task for each partition, which gives `function(partition, *arguments)`."""
    tasks: list[Delayed] = map_frame(frame, function, *arguments, meta=OBJECTS).to_delayed()
    return tasks


def sum_over(
    frame: "dd.DataFrame", function: Callable[..., Any], *arguments: Any, merge: Merge = total
) -> Delayed:
    """Return a pass over the frame: the total of `function(partition, *arguments)` over its partitions."""
    return tree_reduce(merge, for_each_partition(frame, function, *arguments))


@dataclass(frozen=True)
class _Input:
    """Stands for the result of another task among the arguments of a `_Call`."""

    position: int


class _Call:
    """A function with its constant arguments, which Dask does not look into.

    Dask would walk through every dataclass, and optimise the graph again for every list of tasks. For a small
    cohort that takes longer than the statistics do.
    """

    def __init__(self, function: Callable[..., Any], arguments: list[Any]) -> None:
        self.__name__ = function.__name__.strip("_")
        self._function, self._arguments, self._token = function, arguments, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, *inputs: Any) -> Any:
        arguments = _replaced(self._arguments, _Input, lambda each: inputs[each.position])
        return call_as_guest(self._function, *arguments)


def _separate(
    function: Callable[..., Any], arguments: Sequence[Any], first_input: int = 0
) -> tuple[_Call, list[Delayed]]:
    inputs: list[Delayed] = []

    def take_out(task: Delayed) -> _Input:
        inputs.append(task)
        return _Input(first_input + len(inputs) - 1)

    return _Call(function, _replaced(list(arguments), Delayed, take_out)), inputs


def _replaced(value: Any, kind: type, replacement: Callable[[Any], Any]) -> Any:
    if type(value) is list:
        return [_replaced(each, kind, replacement) for each in value]
    if type(value) is dict:
        return {key: _replaced(each, kind, replacement) for key, each in value.items()}
    return replacement(value) if isinstance(value, kind) else value


def _constant(value: Any) -> Any:
    return value
