import json
from pathlib import Path

import pandas as pd
import pytest

import ivsurv
from ivsurv.estimators.notes import Note
from ivsurv.tasks.study.designs import analysis_options, simulate
from ivsurv.tasks.upgrade import _with_note_codes

STORED = sorted(Path(__file__).parent.glob("store/stored-result-*"))
each_release = pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)


def holds(whole, part):
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    return whole == part


@pytest.fixture(scope="module")
def fresh():
    return ivsurv.estimate(simulate("trial", 1000, 1), **analysis_options("trial"))


@each_release
def test_an_upgraded_result_has_every_key_of_a_fresh_one(stored, fresh):
    result = ivsurv.load(stored)
    assert set(fresh.table) <= set(result.table)
    assert fresh.run["options"].keys() == result.run["options"].keys()
    for part in (
        lambda found: found,
        lambda found: found["cohort"],
        lambda found: found["at_risk"],
        lambda found: found["instrument_strength"]["all"],
        lambda found: found["nuisances"]["event_hazard"],
    ):
        assert part(fresh.diagnostics).keys() <= part(result.diagnostics).keys()


@each_release
def test_nothing_that_was_stored_changes_and_the_result_can_be_saved_again(stored, tmp_path):
    result = ivsurv.load(stored)
    assert holds(result.diagnostics, json.loads((stored / "diagnostics.json").read_text()))
    assert holds(result.run["options"], json.loads((stored / "run.json").read_text())["options"])
    result.save(tmp_path / "again")
    again = ivsurv.load(tmp_path / "again")
    assert (again.diagnostics, again.summary()) == (result.diagnostics, result.summary())


def test_the_notes_of_the_first_release_get_their_codes():
    notes = {
        "": 0,
        "no event by this time; the robust set is the whole line": Note.NO_EVENT | Note.WHOLE_LINE,
        "no compliers: the instrument does not move the treatment": Note.NO_COMPLIERS,
        "Wald test of 3 subgroups": Note.WALD_TEST,
        "beyond the end of follow-up": float("nan"),
        "the robust set is two rays: up to -0.5, and from 2": Note.TWO_RAYS,
    }
    table = _with_note_codes(pd.DataFrame({"note": list(notes)}))
    assert table["note_code"].tolist() == pytest.approx(list(map(float, notes.values())), nan_ok=True)
    assert table[["gap_lower", "gap_upper"]].iloc[-1].tolist() == [-0.5, 2]
