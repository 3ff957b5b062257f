"""Options of a Monte Carlo study. It runs every combination of the lists."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ivsurv.estimators.options.base import OptionGroup, as_list
from ivsurv.estimators.options.method import Estimators, LearnerName, as_table

DesignName = Literal[
    "plco", "cox", "additive", "continuous", "scenario-i", "scenario-ii", "scenario-iii",
    "curved", "stepped", "trial", "modified", "competing", "clustered", "weighted", "weak", "invalid",
    "practices", "wide", "closing-day", "biobank", "site-trends", "three-way", "long-tail", "diagnoses",
    "random", "random-shift", "network", "rota", "districts", "catchments", "real-table",
    "dose", "score", "providers", "late-start", "late-dropout",
    "crossover", "crossover-accelerated", "stopping", "age-scale", "variants", "weak-variants", "pleiotropy",
    "case-mix", "clusters-12", "clusters-20", "clusters-40",
    "prescribers-30", "prescribers-100", "prescribers-1500",
    "equal-risk-30", "equal-risk-100", "equal-risk-1500",
    "weak-dose", "weak-score", "weak-providers", "weak-late-start",
]  # fmt: skip
# The nuisance models that are given distorted covariates.
Misspecified = Literal[
    "none", "instrument+censoring", "treatment+outcome", "treatment+censoring", "treatment+censoring+outcome"
]
_listed = BeforeValidator(as_list)


class StudyOptions(OptionGroup):
    designs: Annotated[tuple[DesignName, ...], _listed] = Field(
        ("scenario-i", "scenario-ii", "scenario-iii"), min_length=1, description="Simulation designs."
    )
    subjects: int | None = Field(
        None, ge=100, le=10_000_000, description="Subjects in a cohort. By default, the design's own number."
    )
    replicates: int = Field(1_000, ge=2, le=100_000, description="Cohorts for each combination.")
    estimators: Estimators | None = Field(
        None, description="Estimators. By default, the one that suits each design."
    )
    learners: Annotated[tuple[LearnerName, ...], _listed] = Field(
        ("xgboost",), min_length=1, description="Learners."
    )
    misspecified: Annotated[tuple[Misspecified, ...], _listed] = Field(
        ("none",),
        min_length=1,
        description="Sets of nuisance models that see Kang and Schafer's distorted covariates.",
    )
    analysis: Annotated[dict[str, Any], BeforeValidator(as_table)] = Field(
        {}, description='Further options of each analysis, as JSON, such as `{"folds": 2}`.'
    )
    seed: int = Field(2021, ge=0, lt=2**32, description="Seed of the cohorts.")
