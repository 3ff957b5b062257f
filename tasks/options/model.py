"""The whole model of options, and the combinations that it refuses."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError, model_validator
from pydantic_core import ErrorDetails

from ivsurv.estimators.options.base import as_list
from ivsurv.estimators.options.method import MethodOptions, ModelRole, NuisanceOptions
from ivsurv.estimators.settings import ESTIMATORS, main_estimator

from ..errors import InputError
from .cohort import CohortOptions
from .designs import NEED_A_MODEL, design_conflicts
from .execution import ExecutionOptions
from .looks import LookOptions
from .output import OutputOptions

Model = TypeVar("Model", bound=BaseModel)

MOST_INSTRUMENTS = 1_000
_NOT_FOR_RPSFT = (
    "treatment_step",
    "instrument_type",
    "entry_time",
    "birth_date",
    "competing_value",
    "competing_date",
)


class Options(ExecutionOptions, OutputOptions, LookOptions, MethodOptions, CohortOptions):
    """Build one with `parse_options`, which also checks the options against each other."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_from_other_options(cls, given: Any) -> Any:
        return _with_default_estimators(_with_default_type(given)) if isinstance(given, Mapping) else given

    def with_changes(self, **changes: Any) -> "Options":
        """Return other options, which have been checked as these were."""
        return parse_options({name: getattr(self, name) for name in self.model_fields_set} | changes)

    def for_workers(self) -> "Options":
        """Leave out the objects that must not travel: a Dask client, and an earlier result."""
        return self.model_copy(update={"scheduler": None, "previous": None})

    def covariates_of(self, nuisance: ModelRole) -> tuple[str, ...]:
        """A nuisance model's covariates. An effect within a subgroup needs every model to see it."""
        own = self.nuisances.get(nuisance, NuisanceOptions()).covariates
        return _distinct(*(self.covariates if own is None else own), self.by, *self.modifiers)

    @property
    def all_covariates(self) -> tuple[str, ...]:
        """Every column that some model adjusts for."""
        own = (name for nuisance in self.nuisances for name in self.covariates_of(nuisance))
        return _distinct(*self.covariates, *own, self.by, *self.modifiers)


def _with_default_type(given: Mapping[str, Any]) -> Mapping[str, Any]:
    instrument = given.get("instrument")
    are_several = not isinstance(instrument, str | None) and len(as_list(instrument)) > 1
    if (are_several or given.get("instrument_weights") is not None) and not given.get("instrument_type"):
        return {**given, "instrument_type": "number"}
    return given


def _with_default_estimators(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """`if-hazard` allows for a late start only with two arms and a treatment that is yes or no."""
    starts_late = given.get("treatment_time") and (
        given.get("treatment_step") or given.get("instrument_type")
    )
    if "estimators" in given or not (starts_late or any(map(given.get, NEED_A_MODEL))):
        return given
    has_close = given.get("censor_time") or given.get("censor_date")
    with_rpsft = has_close and not any(map(given.get, _NOT_FOR_RPSFT))
    return {**given, "estimators": ["structural-hazard", "rpsft"] if with_rpsft else "structural-hazard"}


def _distinct(*names: str | None) -> tuple[str, ...]:
    return tuple(name for name in dict.fromkeys(names) if name is not None)


def parse_options(given: Mapping[str, Any]) -> Options:
    """Validate options from any source, and raise one InputError with every problem."""
    try:
        options = Options.model_validate(dict(given))
    except ValidationError as error:
        raise InputError(*describe_errors(error)) from None
    if problems := [
        *design_conflicts(options),
        *_learner_conflicts(options),
        *_other_conflicts(options),
    ]:
        raise InputError(*problems)
    return options


def own_options(model: type[BaseModel], given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name in model.model_fields}


def parse_group(model: type[Model], given: Mapping[str, Any]) -> Model:
    """Validate those of `given` that belong to `model`."""
    try:
        return model.model_validate(own_options(model, given))
    except ValidationError as error:
        raise InputError(*describe_errors(error)) from None


def describe_errors(error: ValidationError) -> list[str]:
    """Pydantic's findings in words, one for each option at fault."""
    by_option: dict[str, str] = {}
    for detail in error.errors():
        by_option.setdefault(_option_name(detail), _describe(detail))
    return list(by_option.values())


def unknown_option(name: str, known: Mapping[str, Any]) -> str:
    nearest = get_close_matches(name, known, 1)
    return f"Unknown option `{name}`." + (f" Did you mean `{nearest[0]}`?" if nearest else "")


def _option_name(detail: ErrorDetails) -> str:
    depth = 3 if detail["loc"][:1] == ("nuisances",) else 1
    return ".".join(str(part) for part in detail["loc"][:depth] if part != "[key]")


def _describe(detail: ErrorDetails) -> str:
    name = _option_name(detail)
    if detail["type"] == "extra_forbidden":
        return unknown_option(name, Options.model_fields)
    if detail["type"] == "missing" and len(detail["loc"]) == 1:
        return f"The option `{name}` is required."
    message = detail["msg"].removeprefix("Value error, ").rstrip(".")
    return f"Option `{name}`: {message}." if name else f"{message}."


def _learner_conflicts(options: Options) -> Iterator[str]:
    learners = [options.learner_of(nuisance) for nuisance in get_args(ModelRole)]
    if any(parameters and learner not in ("xgboost", "forest") for learner, parameters in learners):
        yield "`learner_params` applies to the `xgboost` and `forest` learners only."
    for name in {name for learner, parameters in learners if learner == "forest" for name in parameters}:
        if name in ("learning_rate", "max_delta_step"):
            yield f"A `forest` averages whole trees, so it has no `{name}`: remove it from `learner_params`."
    if options.folds == 1 and any(learner not in ("parametric", "additive") for learner, _ in learners):
        yield (
            "`folds = 1` scores subjects with models fitted to them, which is valid only when "
            "every `learner` is `parametric` or `additive`."
        )
    if options.folds == 1 and options.repeats > 1:
        yield "`repeats` draws new folds, so it cannot be combined with `folds = 1`."


def _other_conflicts(options: Options) -> Iterator[str]:
    if len(options.instruments) > MOST_INSTRUMENTS:
        yield (
            f"`instrument` names {len(options.instruments):,} columns, and the limit is "
            f"{MOST_INSTRUMENTS:,}. Select fewer, or add them up into a score and give that."
        )
    if options.instruments and (options.instrument_type == "category" or options.shift):
        yield "Several instruments are joined into a numeric score: remove `instrument_type` and `shift`."
    for name in options.estimators:
        if options.strata and not ESTIMATORS[name].has_influence_function:
            yield f"The estimator `{name}` does not support `strata`: use `if-hazard` or `if`."
    if options.modifiers and not any(ESTIMATORS[name].has_influence_function for name in options.estimators):
        yield "`modifiers` needs an estimator that has standard errors, such as `if-hazard`."
    if options.has_competing_events:
        for name in options.estimators:
            if name not in ("if-hazard", "naive-hazard", "structural-hazard"):
                option = "competing_date" if options.competing_date else "competing_value"
                yield f"The estimator `{name}` does not support `{option}`: leave out `estimators`."
    if options.planned_events and options.primary_time is None:
        yield "`planned_events` spends the error at one time: give `primary_time` too."
    if options.planned_events and not main_estimator(options.estimators).has_influence_function:
        yield "`planned_events` needs an estimator that has standard errors, such as `if-hazard`."
    if options.previous is not None and not options.planned_events:
        yield "`previous` is for repeated looks: give the same `planned_events` as at the first."
    if options.scores and options.min_cell:
        yield "`scores` writes a row for each subject, which `min_cell` forbids: leave out one of them."
    if options.bootstrap == 1:
        yield "`bootstrap` is the number of replicates: give at least 2, and usually 500."
