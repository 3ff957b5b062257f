"""Options that say what to estimate, and how."""

import json
import math
from difflib import get_close_matches
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, TypeAdapter, ValidationError

from .base import ColumnRole, Names, OptionGroup, as_list

MAX_TIMES = 2_000

EstimatorName = Literal["if-hazard", "if", "naive-hazard", "ipw", "plugin", "structural-hazard", "rpsft"]
LearnerName = Literal["xgboost", "parametric", "additive", "forest"]
ModelRole = Literal["instrument", "treatment", "outcome", "censoring"]

_Share = Annotated[float, Field(gt=0, le=1)]
_Amount = Annotated[float, Field(ge=0)]
# XGBoost only warns of a misspelt parameter. The objective and the threads are ours to set.
TREE_PARAMETERS: dict[str, Any] = {
    "n_estimators": Annotated[int, Field(ge=1, le=10_000)],
    "max_depth": Annotated[int, Field(ge=0, le=64)],
    "max_leaves": Annotated[int, Field(ge=0, le=2**20)],
    "max_bin": Annotated[int, Field(ge=2, le=2**16)],
    "grow_policy": Literal["depthwise", "lossguide"],
    **dict.fromkeys(("gamma", "min_child_weight", "max_delta_step", "reg_alpha", "reg_lambda"), _Amount),
    **dict.fromkeys(
        ("learning_rate", "subsample", "colsample_bytree", "colsample_bylevel", "colsample_bynode"), _Share
    ),
}
_ALIASES = {
    "eta": "learning_rate",
    "alpha": "reg_alpha",
    "lambda": "reg_lambda",
    "min_split_loss": "gamma",
    "num_boost_round": "n_estimators",
}


def _expand_range(item: Any) -> list[Any]:
    if not (isinstance(item, str) and ":" in item):
        return [item]
    try:
        first, last, step = map(float, item.split(":"))
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if count < 1:
        raise ValueError(f"{item!r} is not a range: write first:last:step, such as 10:8000:10")
    if count > MAX_TIMES:
        raise ValueError(f"{item!r} has {count:,} times, and the limit is {MAX_TIMES:,}")
    return [float(f"{first + index * step:.12g}") for index in range(count)]


def _as_times(value: Any) -> Any:
    return None if value is None else [time for item in as_list(value) for time in _expand_range(item)]


def as_table(value: Any) -> Any:
    """A flag gives a table as JSON."""
    return json.loads(value) if isinstance(value, str) else value


def _number_or_column(value: float | str | None) -> float | str | None:
    """A flag gives a number as text."""
    if value is None:
        return None
    try:
        number = float(value)
    except ValueError:
        return value
    if not 0 < number < 1:
        raise ValueError("give a number strictly between 0 and 1, or the name of a column")
    return number


def _check_learner(value: Any) -> Any:
    if isinstance(value, str):
        usable = value in get_args(LearnerName)
    else:
        usable = not isinstance(value, type) and all(
            hasattr(value, method) for method in ("fit", "predict_proba", "get_params")
        )
    if not usable:
        raise ValueError(
            f"choose one of {', '.join(get_args(LearnerName))}, or from Python "
            "an instance of a scikit-learn classifier that has predict_proba"
        )
    return value


def _check_tree_parameters(given: dict[str, Any]) -> dict[str, Any]:
    parameters = {_ALIASES.get(name, name): value for name, value in given.items()}
    for name in parameters:
        if name not in TREE_PARAMETERS:
            known = get_close_matches(name, TREE_PARAMETERS, 1) or TREE_PARAMETERS
            raise ValueError(f"{name!r} is not a parameter that can be set; use {', '.join(known)}")
        try:
            parameters[name] = TypeAdapter(TREE_PARAMETERS[name]).validate_python(parameters[name])
        except ValidationError as error:
            raise ValueError(f"{name}: {error.errors()[0]['msg']}") from None
    if parameters.get("max_depth") == 0 and not parameters.get("max_leaves"):
        raise ValueError("max_depth = 0 needs max_leaves, or trees would have no limit")
    return parameters


Times = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...],
    Field(min_length=1, max_length=MAX_TIMES),
    AfterValidator(lambda times: tuple(sorted(set(times)))),
]
Estimators = Annotated[
    tuple[EstimatorName, ...],
    Field(min_length=1),
    BeforeValidator(as_list),
    AfterValidator(lambda names: tuple(dict.fromkeys(names))),
]
LearnerChoice = Annotated[Any, AfterValidator(_check_learner), PlainSerializer(str, when_used="json")]
TreeParameters = Annotated[
    dict[str, int | float | str], BeforeValidator(as_table), AfterValidator(_check_tree_parameters)
]


class NuisanceOptions(OptionGroup):
    """What one nuisance model does differently from the rest."""

    learner: LearnerChoice | None = None
    learner_params: TreeParameters | None = None
    covariates: Names | None = None


_PROBABILITY = ColumnRole(
    "numbers", "probability", unusable=("not a probability", lambda p: (p <= 0) | (p >= 1))
)


class MethodOptions(OptionGroup):
    times: Annotated[Times | None, BeforeValidator(_as_times)] = Field(
        None,
        description=f"Times to report, as a list or `first:last:step`; at most {MAX_TIMES:,}. "
        "By default, round steps across the follow-up.",
    )
    primary_time: float | None = Field(
        None,
        ge=0,
        description="The time that was named in advance. It joins `times`, and every summary quotes it.",
    )
    modifiers: Names = Field(
        (), description="Baseline columns along which the effect may vary: the effect along each, and a test."
    )
    estimators: Estimators = Field(
        ("if-hazard",),
        description="Any of `if-hazard`, `if`, `naive-hazard`, `ipw` and `plugin`; or, for switching, "
        "stopping and delayed entry, `structural-hazard` and `rpsft`, which are then the default.",
    )
    treatment_step: float | None = Field(
        None, gt=0, description="Makes `treatment` a number, or dose. Effects are for this much more of it."
    )
    instrument_type: Literal["number", "category"] | None = Field(
        None,
        description="`number` for a score or a distance, and `category` for a provider or several arms. By "
        "default the instrument has two arms, or is a number with a `shift`.",
    )
    fixed_providers: bool = Field(
        False,
        description="Take the providers, or the arms, as fixed, so that subjects are the independent units. "
        "By default the providers are.",
    )
    shift: float | None = Field(
        None, gt=0, description="For a continuous instrument: compare it raised and lowered by this much."
    )
    instrument_range: Annotated[tuple[float, float] | None, BeforeValidator(as_list)] = Field(
        None, description="Lowest and highest value of a continuous instrument. By default, those seen."
    )
    density: Literal["classifier", "normal", "kernel"] = Field(
        "classifier",
        description="Source of a continuous instrument's density ratio: `classifier`, `normal` or `kernel`.",
    )
    instrument_probability: Annotated[float | str | None, AfterValidator(_number_or_column), _PROBABILITY] = (
        Field(
            None,
            description="The known probability of assignment to treatment, or the column that holds it; "
            "none is then fitted.",
        )
    )
    learner: LearnerChoice = Field(
        "xgboost",
        description="`xgboost`, `parametric`, `additive`, `forest`, or from Python a scikit-learn "
        "classifier.",
    )
    learner_params: TreeParameters = Field(
        {}, description="XGBoost parameters for `xgboost` or `forest`, as a table (JSON in a flag)."
    )
    nuisances: Annotated[dict[ModelRole, NuisanceOptions], BeforeValidator(as_table)] = Field(
        {},
        description="A `learner`, `learner_params` or `covariates` of its own for the `instrument`, "
        "`treatment`, `outcome` or `censoring` model, as a table (JSON in a flag).",
    )
    time_blocks: Annotated[int, Field(ge=1, le=100)] | Literal["each"] | None = Field(
        None,
        description="Blocks of time with a hazard fit each, up to 100, or `each` for one at each of `times`. "
        "By default 1 to 8, by the number of events.",
    )
    training_rows: int = Field(
        400_000,
        ge=100,
        description="The most subjects that the models are fitted to. Their corrections may see 60,000 even "
        "if this is fewer. Every subject is scored.",
    )
    folds: int = Field(
        5,
        ge=1,
        le=100,
        description="Cross-fitting folds, up to 100; 1 is no splitting, for parametric models.",
    )
    repeats: int = Field(
        1, ge=1, le=100, description="Times to repeat cross-fitting on new folds, up to 100."
    )
    pooling: Literal["pooled", "per-fold"] = Field(
        "pooled", description="`pooled` adds the folds, then divides; `per-fold` averages their ratios."
    )
    min_probability: float | None = Field(
        None,
        gt=0,
        lt=0.5,
        description="Floor under the probabilities that become weights. By default it fades as the cohort "
        "grows.",
    )
    min_cell: int | None = Field(
        None,
        ge=2,
        description="Round or withhold every figure of the result, so that none counts fewer subjects than "
        "this, such as 5 or 10.",
    )
    confidence: float = Field(0.95, ge=0.5, lt=1, description="Level of intervals and bands.")
    bootstrap: int = Field(0, ge=0, le=100_000, description="Refit bootstrap replicates, up to 100,000.")
    seed: int = Field(2021, ge=0, lt=2**32, description="Seed of the folds, learners, band and bootstrap.")

    @property
    def binary_instrument(self) -> bool:
        """Whether the instrument has two arms. Otherwise the statistics see it as a number."""
        return self.shift is None and self.instrument_type is None

    @property
    def binary_treatment(self) -> bool:
        """Whether the treatment is yes or no. Otherwise it is a dose."""
        return self.treatment_step is None

    def learner_of(self, nuisance: ModelRole) -> tuple[Any, dict[str, Any]]:
        """Return a nuisance model's learner and parameters. Shared parameters go with the shared learner."""
        own = self.nuisances.get(nuisance, NuisanceOptions())
        learner = self.learner if own.learner is None else own.learner
        shared = self.learner_params if learner == self.learner else {}
        return learner, shared if own.learner_params is None else own.learner_params
