"""Tables of how well the models and the weights behaved."""

from typing import Literal

from .. import text
from ..reading import Reading
from .table import Row, Table

_MODELS = {
    "instrument": "Instrument",
    "treatment": "Treatment",
    "event_hazard": "Event hazard",
    "competing_hazard": "Competing hazard",
    "marginal_event_hazard": "Event hazard, given the covariates alone",
    "marginal_competing_hazard": "Competing hazard, given the covariates alone",
    "start_hazard": "Hazard of starting treatment",
    "event_before_start_hazard": "Hazard of an event before starting",
    "censoring_hazard": "Censoring hazard",
    "observed_hazard": "Hazard among those seen to have the event",
    "observation": "Event is seen",
    "shift_up": "Density ratio, shifted up",
    "shift_down": "Density ratio, shifted down",
    "density": "Density of the instrument",
    "as_treated_instrument": "Treatment (as treated)",
}


def floor_in_words(reading: Reading) -> str:
    """The floor under the fitted probabilities that become weights."""
    relative = next(iter(reading.diagnostics["weights"].values()))["relative_floor"]
    return f"{reading.options['min_probability']:g}" if relative is None else f"{relative:.1%} of its average"


def weights_table(reading: Reading) -> Table | None:
    weights, subjects = reading.diagnostics["weights"], reading.cohort["subjects"]
    if not weights:
        return None

    def bounded(key: Literal["instrument_bounded", "censoring_bounded"]) -> list[str]:
        counts = (found[key] for found in weights.values())
        return [text.WITHHELD if each is None else f"{each:,} ({each / subjects:.1%})" for each in counts]

    columns = {
        "Instrument weight bounded": bounded("instrument_bounded"),
        "Censoring weight bounded": bounded("censoring_bounded"),
        "Effective subjects": [text.number(found["effective_subjects"]) for found in weights.values()],
    }
    legend = (
        f"A fitted probability whose inverse is a weight is kept above {floor_in_words(reading)}. "
        f"Effective subjects, out of {subjects:,}, falls as the instrument and sampling weights grow unequal."
    )
    return Table.of_columns(
        "Subjects whose weights were bounded", "Estimator", list(map(Row, weights)), columns, legend
    )


def _model_label(name: str) -> str:
    if name not in _MODELS and (shared := name.removeprefix("as_treated_")) in _MODELS:
        return f"{_MODELS[shared]} (as treated)"
    return _MODELS.get(name, name)


def fit_table(reading: Reading) -> Table:
    fits = reading.diagnostics["nuisances"]
    columns = {
        "Learner": [fit["learner"] for fit in fits.values()],
        "Blocks of time": [str(fit["blocks"]) if "hazard" in name else "" for name, fit in fits.items()],
        "Trees": ["" if fit["trees"] is None else str(fit["trees"]) for fit in fits.values()],
        "Fitted on": [text.percent(fit["training_share"], 0) for fit in fits.values()],
        "Observed": [text.number(fit["observed"]) for fit in fits.values()],
        "Expected": [text.number(fit["expected"]) for fit in fits.values()],
        "Gain per 1,000": [text.number(fit["gain_per_1000"], 1) for fit in fits.values()],
    }
    held_out = reading.folds > 1
    legend = (
        "Trees are the most that any fold or block of time kept. "
        "Observed and expected outcomes should be close; a hazard's are counted only as far as the times "
        "asked for need. Gain is the log-likelihood gained over a model with no covariates, for each 1,000 "
        "subjects. Near zero means that there was little to learn, as with a randomised instrument; well "
        "below zero means overfitting."
    )
    title = f"Fit of each model on {'held-out subjects' if held_out else 'the subjects it was fitted to'}"
    return Table.of_columns(title, "Model", [Row(_model_label(name)) for name in fits], columns, legend)
