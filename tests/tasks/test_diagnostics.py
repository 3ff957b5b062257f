"""A result's diagnostics are the typed records that declare them."""

from types import NoneType, UnionType
from typing import get_args, get_origin, get_type_hints, is_typeddict

import pytest

import ivsurv
from ivsurv.tasks.diagnostics import Diagnostics
from ivsurv.tasks.study.designs import analysis_options, simulate


def mismatches(value, declared, path="diagnostics"):
    origin, arguments = get_origin(declared), get_args(declared)
    if origin is UnionType:
        yield from min((list(mismatches(value, each, path)) for each in arguments), key=len)
    elif is_typeddict(declared) and isinstance(value, dict):
        fields = get_type_hints(declared)
        if not declared.__required_keys__ <= value.keys() <= fields.keys():
            yield f"{path}: {value.keys() ^ fields.keys()}"
        for key in value.keys() & fields.keys():
            yield from mismatches(value[key], fields[key], f"{path}/{key}")
    elif origin in (list, dict) and isinstance(value, origin):
        for item in value.values() if origin is dict else value:
            yield from mismatches(item, arguments[-1], path)
    elif declared in (str, int, float, bool, NoneType):
        if not isinstance(value, int | float if declared is float else declared):
            yield f"{path}: {value!r} is no {declared.__name__}"
    elif origin in (list, dict) or is_typeddict(declared):
        yield f"{path}: {value!r} is no {declared}"


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("modified", {"bootstrap": 2, "planned_events": 2_000, "primary_time": 4}),
        ("practices", {"estimators": "if-hazard,naive-hazard"}),
        ("continuous", {"density": "normal"}),
        ("dose", {}),
        ("providers", {}),
        ("late-start", {}),
    ],
)
def test_every_key_is_declared_with_its_type(design, options):
    result = ivsurv.estimate(
        simulate(design), **analysis_options(design) | options, learner="parametric", folds=2
    )
    assert not list(mismatches(result.diagnostics, Diagnostics))
    result.diagnostics["weights"][result.table["estimator"][0]]["instrument_bounded"] = "none"
    assert list(mismatches(result.diagnostics, Diagnostics))
