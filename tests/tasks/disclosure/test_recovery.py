"""The size of a small group that is planted in a cohort cannot be worked out from what `min_cell` lets out.

Each piece of arithmetic must recover the size from the exact result, which shows that the test can fail.
A rounded figure is right by chance now and then, so recovering means being right about three sizes.
"""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import ivsurv

SUBJECTS, EARLIER, LATER = 2_000, 300, 400
DESIGNS = {
    "trial": {},
    "competing": {"event": "status", "competing_value": 2},
    "dose": {"treatment": "dose", "treatment_step": 1},
    "score": {"instrument": "score", "instrument_type": "number"},
    "providers": {"instrument": "provider", "instrument_type": "category"},
    "late start": {"treatment_time": "began"},
}
WITH_ARMS = ["trial", "competing", "dose", "late start"]


def cohort(random):
    """The arms are equal, and nobody is censored before day 800."""
    arm = np.arange(SUBJECTS) % 2
    took = arm * (random.random(SUBJECTS) < 0.7)
    death, end = random.exponential(1_500 * (1 + 0.3 * took)), random.uniform(800, 2_000, SUBJECTS)
    columns = {"days": np.ceil(np.minimum(death, end)), "died": (death <= end) * 1, "arm": arm, "took": took}
    return pd.DataFrame(columns).assign(
        age=random.integers(40, 80, SUBJECTS).astype(float),
        sex=random.choice(["F", "M"], SUBJECTS),
        site=np.where(np.arange(SUBJECTS) < 1_600, "A", "B"),
        noise=random.normal(size=SUBJECTS),
    )


def analyse(frame, design, **options):
    frame = frame.assign(
        status=frame.died * np.where(frame.days > 1_000, 2, 1),
        dose=frame.took * (1 + frame.index % 3),
        score=frame.arm + frame.noise / 4,
        provider=frame.index % 40,
        began=np.where(frame.took, 1, np.nan),
    )
    roles = {"time": "days", "event": "died", "instrument": "arm", "treatment": "took"}
    quick = {"times": [EARLIER, LATER], "learner": "parametric", "folds": 1}
    return ivsurv.estimate(frame, **roles | DESIGNS[design] | quick | options)


def value(result, quantity, group="all", time=LATER):
    rows = result.table.query("quantity == @quantity and group == @group and (time == @time or time != time)")
    return rows.estimate.iloc[0] if len(rows) else np.nan


def known(figure):
    return np.nan if figure is None else figure


def controls(frame, random, count):
    return random.permutation(frame.index[frame.arm == 0])[:count]


def always_takers(frame, random, size):
    frame.loc[controls(frame, random, size), "took"] = 1

    def from_the_share_and_the_margins(result):
        baseline = result.diagnostics["cohort"]["baseline"]
        treated = sum(known(row["by_treatment"]["groups"][1]["count"]) for row in baseline)
        return (treated - value(result, "complier_share") * SUBJECTS / 2) / 2

    return {"covariates": ["sex"]}, from_the_share_and_the_margins


def a_level(frame, random, size):
    frame.loc[random.permutation(SUBJECTS)[:size], "sex"] = "X"

    def from_the_other_levels(result):
        described = result.diagnostics["cohort"]
        others = (row["overall"]["count"] for row in described["baseline"] if row["level"] in ("F", "M"))
        return described["subjects"] - sum(others)

    return {"covariates": ["sex"]}, from_the_other_levels


def deaths_in_a_subgroup(frame, random, size):
    frame.loc[frame.site == "B", ["days", "died"]] = [900, 0]
    frame.loc[controls(frame[frame.site == "B"], random, size), ["days", "died"]] = [100, 1]

    def from_the_other_subgroup(result):
        sizes = result.diagnostics["subgroup_sizes"]
        return result.diagnostics["cohort"]["events"] - sizes["site=A"]["events"]

    return {"by": "site", "accept": "reveals_outcome:site"}, from_the_other_subgroup


def effect_in_a_subgroup(frame, random, size):
    options, _ = deaths_in_a_subgroup(frame, random, size)

    def from_the_other_subgroup(result):
        return 1_000 * value(result, "itt") - 800 * value(result, "itt", "site=A")

    return options, from_the_other_subgroup


def treated_in_a_subgroup(frame, random, size):
    """Few comply, so the compliers' standard error is very sensitive to their number."""
    # With the same outcomes in both arms, the ratio of the standard errors is exactly their share.
    frame.loc[frame.arm == 1, ["days", "died"]] = frame.loc[frame.arm == 0, ["days", "died"]].to_numpy()
    frame["took"] = 0
    for site, treated in (("A", 25), ("B", size)):
        encouraged = frame[(frame.arm == 1) & (frame.site == site)]
        frame.loc[random.permutation(encouraged.index)[:treated], "took"] = 1

    def from_the_standard_errors(result):
        errors = result.table.query("time > 0").pivot(
            index="time", columns=["quantity", "group"], values="se"
        )
        shares = (errors["itt"] / errors["survival_difference"]).median()
        return 1_000 * shares["all"] - 800 * shares["site=A"]

    return {"by": "site", "times": "200:800:50"}, from_the_standard_errors


def deaths_in_a_stretch(frame, random, size):
    frame.loc[(frame.arm == 0) & frame.days.between(EARLIER, LATER, "right"), "days"] = LATER + 1
    frame.loc[controls(frame[frame.days > LATER], random, size), ["days", "died"]] = [LATER - 1, 1]
    encouraged = ((frame.arm == 1) & frame.days.between(EARLIER, LATER, "right")).sum()

    def from_the_step_of_a_curve(result):
        if np.isnan(step := value(result, "itt") - value(result, "itt", time=EARLIER)):
            at_risk = np.array(result.diagnostics["at_risk"]["by_arm"], float).sum(axis=0)
            at_the_ends = (frame.days == EARLIER).sum() - (frame.days == LATER).sum()
            return at_risk[0] - at_risk[1] - at_the_ends - encouraged
        return 1_000 * step + encouraged

    return {}, from_the_step_of_a_curve


def the_missing(frame, random, size):
    frame.loc[random.permutation(SUBJECTS)[:size], "age"] = np.nan

    def from_the_digits_of_the_mean(result):
        mean = Fraction(result.diagnostics["cohort"]["baseline"][0]["overall"]["mean"])
        whole = [
            missing for missing in range(10) if abs((mean * (SUBJECTS - missing) + 0.5) % 1 - 0.5) < 1e-8
        ]
        return whole[0] if len(whole) == 1 else np.nan

    return {"covariates": ["age"]}, from_the_digits_of_the_mean


def the_censored(frame, random, size):
    frame["died"] = 1
    frame.loc[random.permutation(SUBJECTS)[:size], "died"] = 0

    def from_the_error_that_a_look_spent(result):
        fraction = (norm.ppf(0.05 / 4) / norm.ppf(result.diagnostics["looks"][0]["spent"] / 4)) ** 2
        return result.diagnostics["cohort"]["subjects"] - 3_000 * fraction

    return {"primary_time": LATER, "planned_events": 3_000}, from_the_error_that_a_look_spent


ONE_EVENT = [design for design in DESIGNS if design != "competing"]
PLACES = {
    always_takers: ["trial", "competing"],
    a_level: DESIGNS,
    deaths_in_a_subgroup: ONE_EVENT,
    effect_in_a_subgroup: WITH_ARMS,
    deaths_in_a_stretch: DESIGNS,
    the_missing: DESIGNS,
    the_censored: ONE_EVENT,
    treated_in_a_subgroup: ["trial", "late start"],
}
CASES = [(plant, design) for plant, designs in PLACES.items() for design in designs]


@pytest.mark.parametrize(
    ("seed", "case"), list(enumerate(CASES)), ids=[f"{plant.__name__}-{design}" for plant, design in CASES]
)
def test_a_planted_group_is_not_recovered(seed, case):
    plant, design = case
    sizes, guesses = np.random.default_rng(seed).permutation(np.arange(1, 10))[:3], {None: [], 10: []}
    for size in sizes:
        random = np.random.default_rng(seed)
        frame = cohort(random)
        options, arithmetic = plant(frame, random, size)
        for min_cell, own in guesses.items():
            own.append(arithmetic(analyse(frame, design, **options, min_cell=min_cell)))
    assert np.array_equal(np.round(guesses[None]), sizes)
    assert not np.array_equal(np.round(guesses[10]), sizes)
