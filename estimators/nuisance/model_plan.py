"""The part of an analysis's plan that fitting needs."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..data.folds import GridAndFolds
from ..settings import Settings
from .models import Nuisance

_SUBJECTS_FOR_A_COLUMN = 5_000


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

    def covariates_kept(self, name: str, screened: Iterable[set[int]]) -> set[int]:
        """Return those that a model keeps in one fold, given what each screening model selected there.

        With many subjects for each column, selecting gains nothing. The models of the instrument and the
        treatment then keep every covariate, and so are the same for every outcome.
        """
        settings, nuisance = self.settings, self.nuisances[name]
        subjects = min(settings.grouping.subjects, settings.training_rows) * self.instrument_information
        if not nuisance.sees_follow_up and subjects >= _SUBJECTS_FOR_A_COLUMN * len(
            nuisance.features.columns
        ):
            return {column.covariate for column in nuisance.features.columns}
        asked_for = (
            settings.by_variable,
            settings.probability_column,
            settings.entry_column,
            *settings.modifier_variables,
        )
        return {index for index in asked_for if index is not None}.union(*screened)
