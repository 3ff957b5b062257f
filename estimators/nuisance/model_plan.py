"""The part of an analysis's plan that fitting needs."""

from dataclasses import dataclass

from ..data.folds import GridAndFolds
from ..settings import Settings
from .models import Nuisance


@dataclass(frozen=True)
class ModelPlan:
    """The nuisance models by name, and the folds that they are fitted in."""

    settings: Settings
    layout: GridAndFolds
    nuisances: dict[str, Nuisance]
    # A covariate that one of these selects is kept in every model, as in double selection. They are the
    # default estimator's models, so that asking for a further estimator changes no other's result.
    screening: dict[str, Nuisance]
    weights: list[str]  # the models of the instrument and of censoring, from which the weights are made
    main_weights: list[str]  # those of the main estimator
    weights_of_outcome: dict[str, list[str]]  # for each outcome model, those that share a score with it
    is_sampled: bool  # whether the training sample is smaller than the cohort
    instrument_information: float  # the independent observations of the instrument in one subject
