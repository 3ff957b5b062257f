"""DoubleML's estimate of the same effect, at times before anyone is censored."""

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIIVM
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits


def doubleml_effects(data, time, instrument, treatment, covariates, times):
    """A row for each time, with the `estimate` and its `se`."""
    found = []
    for each in times:
        frame = data[[*covariates, instrument, treatment]].assign(alive=data[time] > each).astype(float)
        learners = [LogisticRegression(C=1e6, max_iter=1_000) for _ in range(3)]
        roles = DoubleMLData(frame, "alive", treatment, covariates, instrument)
        model = DoubleMLIIVM(roles, *learners, draw_sample_splitting=False)
        model.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(frame)))
        # Several threads would wait for each other whenever other tests keep the cores busy.
        with threadpool_limits(1):
            found.append(np.ravel([model.fit().coef, model.se]))
    return pd.DataFrame(found, columns=["estimate", "se"])
