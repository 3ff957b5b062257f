"""A recurring analysis whose last result came from an earlier release."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import ivsurv
from ivsurv.tasks.changes import EarlierRun, changes
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.store.provenance import analysis_options

FOLDER = Path(__file__).parent / "store/stored-result-1"
STORED = ivsurv.load(FOLDER)
GIVEN = {"time": "t", "event": "e", "instrument": "z", "treatment": "a"}
GIVEN |= {"nuisances": {"treatment": {"learner": "parametric"}}}


def recording(options):
    return replace(STORED, run=STORED.run | {"options": options, "input_hash": "hash"})


@pytest.fixture
def earlier():
    return EarlierRun("earlier", recording(analysis_options(parse_options(GIVEN))))


@pytest.mark.parametrize(("more", "changed"), [({}, []), ({"seed": 7}, ["seed"])])
def test_a_run_is_the_same_only_with_the_same_data_and_options(earlier, more, changed):
    options = parse_options(GIVEN | more)
    assert earlier.is_of("hash", options) == (not changed)
    assert not earlier.is_of("other data", options)
    assert changes(earlier, recording(analysis_options(options)))["options"] == changed


def test_a_released_result_is_of_the_options_that_made_it():
    options = parse_options(json.loads((FOLDER / "run.json").read_text())["options"])
    assert EarlierRun("stored", STORED).is_of(STORED.run["input_hash"], options)


def test_an_option_that_this_version_does_not_know_is_a_change():
    now = analysis_options(parse_options(GIVEN))
    stored = now | {"unheard_of": 1}
    assert changes(EarlierRun("earlier", recording(stored)), recording(now))["options"] == ["unheard_of"]
