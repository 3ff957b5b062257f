"""A quantity is one declaration."""

import numpy as np
from support.closed_form import analyse, draw, errors_in_se, rows, true_survival

from ivsurv.estimators.designs import binary
from ivsurv.estimators.quantities import N0, N1, Quantity, declare
from ivsurv.estimators.scales import DIFFERENCE


def test_a_declared_ratio_gets_rows_intervals_a_robust_set_and_the_bootstrap(monkeypatch):
    gain = Quantity("gain", "Relative gain", N1 - N0, N0, DIFFERENCE, robust=True)
    monkeypatch.setattr(binary, "declare", lambda *facts: [*declare(*facts), gain])
    found = rows(analyse(draw(8_000), bootstrap=40, folds=2), "gain")
    assert errors_in_se(found, true_survival(1) / true_survival(0) - 1).max() < 3.5
    np.testing.assert_allclose(found["bootstrap_se"], found["se"], rtol=0.35)
    np.testing.assert_allclose(found["robust_lower"], found["lower"], atol=found["se"].max())
