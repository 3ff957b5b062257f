"""What must hold of every result, over seeded random combinations of a design and options."""

import re

import numpy as np
import pytest
from support.reports import ALL_ESTIMATORS

import ivsurv
from ivsurv.estimators.notes import Note
from ivsurv.estimators.quantities import QUANTITIES
from ivsurv.tasks.report.methods import methods_paragraph
from ivsurv.tasks.report.reading import Reading
from ivsurv.tasks.study.designs import analysis_options, simulate

DESIGNS = [
    "trial",
    "competing",
    "weak",
    "clustered",
    "continuous",
    "dose",
    "score",
    "providers",
    "late-start",
]
SHARES = ["complier_share", "always_taker_share", "never_taker_share"]
# These are a test statistic or the size of a departure from an assumption, and have no interval.
WITHOUT_INTERVAL = "_heterogeneity|instrument_validity|_to_undo|tipping_point|dropout"
ROUNDING = 1e-9


def draw(seed):
    """Return a cohort and options. Each option is set with some chance, if the design allows it."""
    random, design = np.random.default_rng(seed), DESIGNS[seed % len(DESIGNS)]
    size = int(random.choice([200, 600, 1500]))
    cohort = simulate(design, size, seed=seed).assign(
        part=random.choice(["a", "b", "c"], size, p=[0.55, 0.4, 0.05]),
        centre=random.integers(random.choice([10, 40]), size=size),
        w=random.uniform(0.5, 3, size),
        flag=(random.random(size) < 0.08) * 1,
        bmi=random.normal(27, 4, size),
    )
    options = analysis_options(design) | {"learner": "parametric", "folds": int(random.integers(2, 5))}
    options["covariates"] = [*options["covariates"], "flag"]
    choices = {
        "by": "part",
        "modifiers": ["bmi"],
        "cluster": "centre",
        "weights": "w",
        "pooling": "per-fold",
        "repeats": 3,
        "confidence": 0.8,
        "bootstrap": 6,
        "min_cell": 5,
    }
    if design in ("trial", "weak", "clustered"):
        choices["estimators"] = list(random.permutation(ALL_ESTIMATORS)[:2])
    if design != "continuous" and not options.get("strata") and random.random() < 0.3:
        choices = {name: value for name, value in choices.items() if name != "estimators"}
        options["strata"] = ["centre"]
    chance = {"bootstrap": 0.15, "min_cell": 0.15}
    return cohort, options | {
        name: value for name, value in choices.items() if random.random() < chance.get(name, 0.4)
    }


def failing(table, holds):
    return table.loc[~holds, ["estimator", "quantity", "group", "time", "estimate", "note"]].to_dict(
        "records"
    )[:3]


def check(result):
    table = result.table
    estimate, has_note = table["estimate"], table["note"] != ""
    for prefix in ("", "band_", "robust_", "bootstrap_"):
        if f"{prefix}lower" in table:
            is_outside = (estimate < table[f"{prefix}lower"] - ROUNDING) | (
                estimate > table[f"{prefix}upper"] + ROUNDING
            )
            assert failing(table, ~is_outside) == [], prefix
    assert (
        failing(
            table, ~((table["gap_lower"] + ROUNDING < estimate) & (estimate < table["gap_upper"] - ROUNDING))
        )
        == []
    )

    assert failing(table, estimate.notna() | has_note) == []
    needs_interval = estimate.notna() & ~table["quantity"].str.contains(WITHOUT_INTERVAL)
    assert failing(table, ~needs_interval | table[["lower", "upper"]].notna().all(axis=1) | has_note) == []

    is_curve = table["quantity"].isin([name for name, each in QUANTITIES.items() if each.scale.trend])
    is_share = table["quantity"].isin(SHARES) | is_curve
    is_share |= (table["quantity"] == "complier_mean") & table["group"].str.contains("^flag$|=")
    is_cautioned = table["note_code"].fillna(0).astype(int) & int(Note.OUT_OF_RANGE) > 0
    is_impossible = (estimate < -ROUNDING) | (estimate > 1 + ROUNDING)
    assert failing(table, ~(is_share & is_impossible) | is_cautioned) == []

    tested = table[table["quantity"].isin(["survival_difference", "itt"]) & table["p_value"].notna()]
    rejects = tested["p_value"] < 1 - result.run["options"]["confidence"]
    assert failing(tested, rejects == ((tested["lower"] > 0) | (tested["upper"] < 0))) == []

    tables = "\n".join(frame.to_csv() + str(frame.attrs) for frame in result.tables().values())
    for text in (result.summary(), methods_paragraph(Reading(result))[0], tables):
        assert not re.search(r"\b(nan|inf|None)\b|\(\)|\S {2}percentage", text)


@pytest.mark.parametrize("seed", range(36))
def test_estimates_lie_in_their_intervals_and_gaps_have_notes(seed):
    cohort, options = draw(seed)
    check(ivsurv.estimate(cohort, **options))


@pytest.mark.parametrize("design", ["trial", "competing", "continuous", "dose", "score", "late-start"])
def test_a_subgroup_agrees_with_the_same_subjects_on_their_own(design):
    random, cohort = np.random.default_rng(0), simulate(design, 8000)
    cohort["part"] = random.integers(2, size=len(cohort))
    if design in ("trial", "competing"):  # The two parts get different allocations.
        cohort = cohort[(cohort["part"] == cohort["instrument"]) | (random.random(len(cohort)) < 0.4)]
    options = analysis_options(design) | {"learner": "parametric", "folds": 2, "by": None}
    by = ivsurv.estimate(cohort, **options | {"by": "part"})
    time = by.diagnostics["lead_time"]
    alone = ivsurv.estimate(cohort, **options, where="part == 1").table
    both = by.table.query(f"group == 'part=1' and time == {time}").merge(
        alone.query(f"group == 'all' and time == {time}"), on="quantity", suffixes=("", "_alone")
    )
    both = both[both["se"].notna() & (both["quantity"] != "number_needed")]
    assert len(both) >= 3
    assert failing(both, (both["estimate"] - both["estimate_alone"]).abs() < both["se_alone"]) == []
