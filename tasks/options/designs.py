"""The options that choose a design, and those that cannot be combined with each."""

from collections.abc import Iterator

from ivsurv.estimators.options.method import MethodOptions, ModelRole
from ivsurv.estimators.settings import ESTIMATORS

_FOR_TWO_ARMS = {
    "instrument_value": "it names one of two arms",
    "instrument_probability": "it is for a binary instrument",
    "missing_control_untreated": "it needs a control arm",
}
# By the option that chooses a design, each option that the design refuses and the reason.
_REFUSED = {
    "shift": {
        **_FOR_TWO_ARMS,
        "strata": 'to compare a number within strata, set `instrument_type = "number"` in place of `shift`',
        "instrument_type": "each is a way to use an instrument that is not binary",
        "treatment_step": 'for a dose, set `instrument_type = "number"` in place of `shift`',
    },
    "instrument_type": _FOR_TWO_ARMS,
    "treatment_step": {
        "treatment_value": "a dose is read as a number",
        "missing_control_untreated": "a dose must be given for everyone, as 0 if none was taken",
    },
}
NEED_A_MODEL = ("stop_time", "entry_time", "birth_date")
_REFUSED |= {
    option: {"shift": 'for a number as the instrument, set `instrument_type = "number"`'}
    for option in ("treatment_time", *NEED_A_MODEL)
}
# The designs that support only some of the estimators.
_ESTIMATORS = {
    "shift": ("if-hazard", "if", "naive-hazard", "ipw", "plugin"),
    "instrument_type": ("if-hazard", "naive-hazard", "structural-hazard"),
    "treatment_step": ("if-hazard", "structural-hazard"),
    "treatment_time": ("if-hazard", "structural-hazard", "rpsft"),
    "stop_time": ("structural-hazard", "rpsft"),
    "entry_time": ("structural-hazard",),
    "birth_date": ("structural-hazard",),
}


def design_conflicts(options: MethodOptions) -> Iterator[str]:
    """Yield a message for each option that the chosen design cannot honour."""
    for design, refused in _REFUSED.items():
        for option, reason in refused.items():
            if getattr(options, design) and getattr(options, option):
                yield f"`{option}` cannot be combined with `{design}`: {reason}."
    for design, supported in _ESTIMATORS.items():
        for name in options.estimators:
            if getattr(options, design) and name not in supported:
                yield f"The estimator `{name}` does not support `{design}`: use `{supported[0]}`."
    yield from _model_conflicts(options)
    yield from _shift_conflicts(options)
    if options.fixed_providers and options.instrument_type != "category":
        yield '`fixed_providers` is for providers as the instrument: set `instrument_type = "category"` too.'
    if options.instrument_probability is not None and "instrument" in options.nuisances:
        yield "With `instrument_probability` no instrument model is fitted: remove `nuisances.instrument`."
    yield from _regressions_of_numbers(options)


def _model_conflicts(options: MethodOptions) -> Iterator[str]:
    modelled = [name for name in options.estimators if ESTIMATORS[name].effect_model]
    if modelled and len(modelled) < len(options.estimators):
        yield f"`{modelled[0]}` has other nuisance models than the estimators for compliers: run them apart."
    is_linear = options.treatment_step or options.instrument_type
    if is_linear and "if-hazard" in options.estimators and getattr(options, "treatment_time", None):
        yield (
            "With `treatment_time`, `if-hazard` needs two arms and a treatment that is yes or no: use "
            "`structural-hazard`."
        )


def _shift_conflicts(options: MethodOptions) -> Iterator[str]:
    if options.shift is None and options.instrument_range is not None:
        yield "`instrument_range` is for a continuous instrument with a `shift`: give `shift` too."
    if options.shift is None and options.density != "classifier":
        yield "`density` is for a continuous instrument with a `shift`: give `shift` too."
    if options.instrument_range and options.instrument_range[0] >= options.instrument_range[1]:
        yield "`instrument_range` must be the lowest value, then the highest."


def _regressions_of_numbers(options: MethodOptions) -> Iterator[str]:
    regressions: list[tuple[str, bool, ModelRole]] = [
        (f"density = {options.density}", options.density != "classifier", "instrument"),
        ("instrument_type", options.instrument_type is not None, "instrument"),
        ("treatment_step", options.treatment_step is not None, "treatment"),
    ]
    for option, is_set, role in regressions:
        if is_set and not isinstance(options.learner_of(role)[0], str):
            yield (
                f"`{option}` regresses the {role} as a number, which a classifier cannot. Name another "
                f'`learner` for that model, as in `nuisances = {{"{role}": {{"learner": "xgboost"}}}}`.'
            )
