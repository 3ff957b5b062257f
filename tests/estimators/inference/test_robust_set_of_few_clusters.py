import numpy as np
import pytest
from support.reports import effect_rows

import ivsurv
from ivsurv.tasks.study.designs import analysis_options, simulate


@pytest.mark.parametrize("options", [{}, {"strata": "triple"}])
def test_a_strong_instrument_is_not_called_weak_because_its_clusters_are_few_and_unequal(options):
    cohort = simulate("trial", 6000)
    cohort = cohort.assign(site=np.maximum(np.arange(6000) % 9, 3), triple=np.arange(6000) // 3)
    result = ivsurv.estimate(cohort, **analysis_options("trial") | options, cluster="site")
    rows = effect_rows(result)
    assert "too weak" not in result.summary()
    widths = rows["robust_upper"] - rows["robust_lower"], rows["upper"] - rows["lower"]
    assert (widths[0] / widths[1]).median() == pytest.approx(1, abs=0.1)
