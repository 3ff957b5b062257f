"""A small clean cohort, and the means to compare other forms of it with the original."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from ivsurv.tasks.cohort.describe.sentences import as_warning
from ivsurv.tasks.errors import InputError
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.options.doubts import DOUBTS
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.stages import analysis
from ivsurv.tasks.stages.execution import Execution

OPTIONS = {
    "time": "days",
    "event": "died",
    "instrument": "arm",
    "treatment": "screened",
    "covariates": ["age", "bmi", "centre"],
}
# The runner that holds each prepared cohort's partitions.
_RUNNERS = {}


def clean(rows=60):
    random = np.random.default_rng(5)
    arm = random.integers(0, 2, rows)
    return pd.DataFrame(
        {
            "subject": [f"S{number:05}" for number in range(rows)],
            "days": random.integers(1, 4000, rows),
            "died": random.integers(0, 2, rows),
            "arm": arm,
            "screened": arm * (random.random(rows) < 0.8),
            "age": random.integers(55, 75, rows),
            "bmi": np.where(random.random(rows) < 0.15, np.nan, random.normal(26, 4, rows).round(2)),
            "centre": random.choice(["Zürich", "Malmö", "St Louis, MO", None], rows),
            "note": random.choice(["", "seen again"], rows),
        }
    )


def prepare(data, runner=None, **options):
    runner = runner or LocalRunner(1)
    prepared = analysis.prepare(data, parse_options(OPTIONS | options), Execution(runner))
    _RUNNERS[id(prepared.frame)] = runner
    return prepared


def rows_of(prepared):
    runner = _RUNNERS[id(prepared.frame)]
    return pd.concat(runner.compute(prepared.frame.to_delayed(optimize_graph=False)), ignore_index=True)


def assert_same(prepared, expected):
    pd.testing.assert_frame_equal(rows_of(prepared), rows_of(expected), check_exact=True)
    assert prepared.fingerprint == expected.fingerprint


def refusal(data, **options):
    with pytest.raises(InputError) as caught:
        prepare(data, **options)
    return str(caught.value)


def doubts(data, **options):
    """Each doubt that the reading raises, in words."""
    ledger = prepare(data, **options, accept=DOUBTS).description["ledger"]
    return [as_warning(each) for each in ledger if each.get("accepted")]


def with_cells(frame, column, cells):
    """A copy in which some cells of a column, given by position, are replaced."""
    changed = frame.astype({column: object})
    for position, value in cells.items():
        changed.loc[position, column] = value
    return changed


def saved(folder, content, name="cohort.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def entries(prepared, kind):
    """The ledger's entries of one kind, by column."""
    return {each["column"]: each for each in prepared.description["ledger"] if each["kind"] == kind}


def listed(prepared, covariate):
    """A category's levels as the description lists them, with their counts."""
    rows = prepared.description["baseline"]
    return [(row["level"], row["overall"]["count"]) for row in rows if row["covariate"] == covariate]


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def registry(rows=2_000, seed=1):
    """A larger cohort, with its follow-up both as `days` and as the dates `entered` and `left`."""
    random = np.random.default_rng(seed)
    age, arm = random.integers(45, 80, rows), random.integers(0, 2, rows)
    screened = arm * (random.random(rows) < 0.8)
    death = np.ceil(random.exponential(2_500 * np.exp(0.5 * screened - 0.04 * (age - 60))))
    days = np.minimum(death, random.integers(200, 2_500, rows))
    entered = pd.Timestamp("2010-01-01") + pd.to_timedelta(random.integers(0, 1_000, rows), "D")
    columns = {"days": days, "died": (days == death) * 1, "arm": arm, "screened": screened, "age": age}
    return pd.DataFrame(columns).assign(
        bmi=random.normal(26, 4, rows).round(1),
        centre=random.choice(["Leeds", "York", "Hull"], rows),
        entered=entered,
        left=entered + pd.to_timedelta(days, "D"),
    )
