import json

import numpy as np
import pytest
from support.cohorts import clean, prepare, with_cells

from ivsurv.tasks.cohort.describe.text import describe_text


def test_counts_and_compliance():
    frame = clean(500)
    description = prepare(frame, where="age > 56", partition_rows=77).description
    kept = frame[frame.age > 56]
    assert json.loads(json.dumps(description, allow_nan=False)) == description
    assert (description["rows_read"], description["subjects"]) == (500, len(kept))
    assert (description["events"], description["censored"]) == (kept.died.sum(), (1 - kept.died).sum())
    assert description["follow_up"] == {
        "min": kept.days.min(),
        "max": kept.days.max(),
        "mean": pytest.approx(kept.days.mean()),
        "last_event": kept.days[kept.died == 1].max(),
    }
    for cell in description["compliance"]:
        members = kept[(kept.arm == cell["instrument"]) & (kept.screened == cell["treatment"])]
        assert (cell["subjects"], cell["events"]) == (len(members), members.died.sum())


@pytest.mark.parametrize(("contrast", "column"), [("by_instrument", "arm"), ("by_treatment", "screened")])
def test_baseline_agrees_with_pandas(contrast, column):
    # So far from zero, a plain sum of squares would lose the variance.
    frame = clean(500).eval("bmi = bmi + 1e9")
    rows = {
        row["level"] or row["covariate"]: row
        for row in prepare(frame, partition_rows=77).description["baseline"]
    }
    bmi = frame.groupby(column).bmi
    groups = rows["bmi"][contrast]["groups"]
    assert [group["mean"] for group in groups] == pytest.approx(bmi.mean().tolist(), abs=1e-5)
    assert [group["sd"] for group in groups] == pytest.approx(bmi.std().tolist())
    assert [group["missing"] for group in groups] == (bmi.size() - bmi.count()).tolist()
    difference = bmi.mean().diff()[1] / np.sqrt(bmi.var().mean())
    assert rows["bmi"][contrast]["standardised_difference"] == pytest.approx(difference, abs=1e-6)

    share = frame.centre.isna().groupby(frame[column]).mean()
    level = rows["(missing)"][contrast]
    assert [group["percent"] for group in level["groups"]] == pytest.approx((100 * share).tolist())
    assert level["standardised_difference"] == pytest.approx(
        share.diff()[1] / np.sqrt((share * (1 - share)).mean())
    )


def test_a_continuous_instrument_is_split_at_its_mean():
    prepared = prepare(clean().assign(arm=[1, 2, 3, 6] * 15), shift=1)
    assert prepared.description["instrument_split"] == 3
    assert sum(cell["subjects"] for cell in prepared.description["compliance"] if cell["instrument"]) == 15
    assert "split at its mean" in describe_text(prepared.description, prepared.warnings)


def test_constant_and_empty_covariates():
    prepared = prepare(clean().assign(age=0.1, bmi=None))
    age, bmi = prepared.description["baseline"][:2]
    assert age["overall"]["sd"] == 0 and age["by_instrument"]["standardised_difference"] is None
    assert (bmi["overall"]["mean"], bmi["overall"]["missing"]) == (None, 60)
    assert "Warning: The covariate `bmi` is missing in every row" in describe_text(
        prepared.description, prepared.warnings
    )


def test_the_text():
    frame = with_cells(clean(), "days", {0: None}).assign(centre=["a\x1b[2Jb", "c"] * 30)
    lines = [
        " ".join(line.split())
        for line in describe_text(prepare(frame, drop_missing=True).description, ()).splitlines()
    ]
    assert lines[:3] == ["Rows read 60", "excluded, missing time 1", "Subjects analysed 59"]
    control = frame[1:].query("arm == 0")
    assert f"Control {len(control)} ({control.died.sum()}) 0 (0) 0.0%" in lines
    assert any(line.startswith(f"age {control.age.mean():.1f} ({control.age.std():.2f})") for line in lines)
    assert any(line.startswith("a?[2Jb") for line in lines)


def test_the_fingerprint_sees_every_value_and_the_order():
    frame = clean()
    others = [
        frame,
        frame[::-1],
        frame[:-1],
        frame.replace("Zürich", "Zug"),
        with_cells(frame, "days", {7: np.nextafter(frame.days[7], 0)}),
        with_cells(frame, "bmi", {7: -frame.bmi[7], 8: -frame.bmi[8]}),
        frame.rename(columns={"age": "bmi", "bmi": "age"}),
    ]
    assert len({prepare(other).fingerprint for other in others}) == len(others)
    assert prepare(frame.assign(note="unused")).fingerprint == prepare(frame).fingerprint
