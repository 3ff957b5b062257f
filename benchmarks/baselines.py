"""What a user would run otherwise. Each is timed on an even sample of its fits, and scaled to all of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIIVM
from sklearn.model_selection import KFold
from xgboost import XGBClassifier

FOLDS, INTERVALS, STEP = 5, 80, 100


@dataclass(frozen=True)
class Sampled:
    work: Callable[[], None]
    share: float  # of the whole job


def _as_numbers(covariates: pd.DataFrame) -> pd.DataFrame:
    text = covariates.select_dtypes(exclude="number")
    return covariates.assign(**{name: pd.factorize(column)[0] for name, column in text.items()})


def one_classifier(cohort: pd.DataFrame, covariates: list[str]) -> Callable[[], object]:
    """The unit of cost: one default fit of the event, on every core."""
    features = _as_numbers(cohort[[*covariates, "instrument", "treatment"]])
    return lambda: XGBClassifier().fit(features, cohort["event"])


def classifier_for_each_interval(cohort: pd.DataFrame, covariates: list[str], every: int = 10) -> Sampled:
    """For each fold, interval and hazard: fit on the risk set, and predict the held-out fold once."""
    features = _as_numbers(cohort[[*covariates, "arm", "screened"]]).to_numpy(np.float32)
    interval, died = np.ceil(cohort["days"].to_numpy() / STEP), cohort["died"].to_numpy() == 1
    fold = np.random.default_rng(0).integers(FOLDS, size=len(cohort))
    sampled = range(every // 2, INTERVALS, every)

    def work() -> None:
        for turn, number in enumerate(sampled):
            held_out = fold == turn % FOLDS
            at_risk, leaves = ~held_out & (interval >= number), interval == number
            for rows, label in ((at_risk, leaves & died), (at_risk & ~(leaves & died), leaves & ~died)):
                XGBClassifier().fit(features[rows], label[rows]).predict_proba(features[held_out])

    return Sampled(work, len(sampled) / (FOLDS * INTERVALS))


def doubleml_effect(cohort: pd.DataFrame, covariates: list[str], time: float) -> float:
    """The compliers' difference in survival at one time, in a cohort with no censoring before it."""
    frame = _as_numbers(cohort[[*covariates, "instrument", "treatment"]])
    frame = frame.assign(alive=(cohort["time"] > time).astype(int))
    data = DoubleMLData(frame, "alive", "treatment", covariates, "instrument")
    model = DoubleMLIIVM(
        data, XGBClassifier(), XGBClassifier(), XGBClassifier(), FOLDS, draw_sample_splitting=False
    )
    model.set_sample_splitting(list(KFold(FOLDS).split(frame)))
    return float(model.fit().coef[0])


def doubleml_for_each_time(cohort: pd.DataFrame, covariates: list[str]) -> Sampled:
    """One fit at the middle time. It counts the censored as survivors."""
    alive = ~((cohort["died"] == 1) & (cohort["days"] <= STEP * INTERVALS / 2))
    frame = _as_numbers(cohort[[*covariates, "arm", "screened"]]).assign(alive=alive.astype(int))

    def work() -> None:
        data = DoubleMLData(frame, "alive", "screened", covariates, "arm")
        learners = XGBClassifier(), XGBClassifier(), XGBClassifier()
        DoubleMLIIVM(data, *learners, FOLDS, subgroups={"always_takers": False, "never_takers": True}).fit()

    return Sampled(work, 1 / INTERVALS)
