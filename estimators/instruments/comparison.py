"""The rows, the diagnostics and the warning that compare the instruments at the headline time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from ..arrays import Floats, divide
from ..diagnostics import EachInstrument, Instruments
from ..inference.effects import EstimateKey
from ..inference.rows import Rows
from ..inference.table import tabulate
from ..notes import AnalysisWarning, Note
from ..plan import Plan
from .agreement import FEWEST_TO_RESIST, Effects, Heterogeneity, Tested, egger, heterogeneity, weighted_median
from .sums import InstrumentSums, Products

_DISAGREE_BELOW = 0.05
_DISAGREEMENT = AnalysisWarning(
    "instruments_disagree",
    "The instruments imply different effects of the treatment. Some of them may affect the event by another "
    "path, as pleiotropic variants do, and the estimate is then biased. Compare it with the weighted median, "
    "and look for the instruments that stand out in the report's scatter plot.",
)


@dataclass(frozen=True)
class Described:
    """What is known of the instruments before any outcome is looked at."""

    names: Sequence[str]
    means: Floats
    known: Sequence[int]  # the subjects who have a value of each


@dataclass(frozen=True)
class Comparison:
    table: pd.DataFrame  # before `finish_table`
    diagnostics: Instruments

    @property
    def warnings(self) -> list[AnalysisWarning]:
        return [_DISAGREEMENT] if self.diagnostics["disagree"] else []


def compare(
    sums: InstrumentSums, described: Described, weights: Floats, effect: float, time: int, plan: Plan
) -> Comparison:
    """`effect` is the estimate at `time`, which is an index into the times."""
    settings, count = plan.settings, len(described.names)
    products = sums.linearised_at(effect) if settings.models_the_effect else sums.products
    effects, test = _effects(products, count), heterogeneity(products)
    is_usable = (effects.covariances[0, 0] > 0) & (effects.values[1] != 0)
    median = intercept = slope = Tested()
    if is_usable.sum() >= FEWEST_TO_RESIST:
        usable = Effects(effects.values[:, is_usable], effects.covariances[:, :, is_usable])
        median, (intercept, slope) = weighted_median(usable, settings.seed), egger(usable)
    resisting = {"weighted_median": median, "egger_slope": slope, "egger_intercept": intercept}
    rows = {"instrument_heterogeneity": _row_of_test(test)}
    rows |= {name: _row(each, settings.confidence) for name, each in resisting.items()}

    step, errors = settings.treatment_step or 1.0, np.sqrt(np.abs(effects.covariances[[0, 1], [0, 1]]))
    without, error_without = _leaving_each_out(products, count, effect)
    each: EachInstrument = {
        "name": list(described.names),
        "subjects": list(described.known),
        "mean": described.means.tolist(),
        "weight": weights.tolist(),
        "on_treatment": (step * effects.values[1]).tolist(),
        "on_treatment_se": (step * errors[1]).tolist(),
        "on_outcome": effects.values[0].tolist(),
        "on_outcome_se": errors[0].tolist(),
        "without": without.tolist(),
        "without_se": error_without.tolist(),
    }
    diagnostics: Instruments = {
        "disagree": bool(test.p_value < _DISAGREE_BELOW),
        "variance_explained": float(
            divide(products.totals[1, -1] ** 2, products.totals[2, -1] * sums.treatment_squares, np.nan)
        ),
        "mean_f_statistic": float(
            divide((divide(effects.values[1], errors[1])[is_usable] ** 2).sum(), is_usable.sum(), np.nan)
        ),
        "each": each,
    }
    keyed = [
        (EstimateKey(settings.main_estimator.name, name), own | {"time": plan.times[time]})
        for name, own in rows.items()
    ]
    return Comparison(tabulate(keyed, {}).table, diagnostics)


def _effects(products: Products, count: int) -> Effects:
    """These are least-squares slopes with sandwich variances."""
    squares = products.totals[2, :count]
    slopes = divide(products.totals[:2, :count], squares, np.nan)
    # The terms are r (y - slope r), or a strong instrument's own effect would count as noise.
    with_square = slopes[:, None] * products.of_each[2, :2, :count]
    variances = products.of_each[:2, :2, :count] - with_square - with_square.transpose(1, 0, 2)
    variances += _outer(slopes) * products.of_each[2, 2, :count]
    return Effects(slopes, divide(variances, squares**2, np.nan))


def _outer(pairs: Floats) -> Floats:
    return pairs[:, None] * pairs


def _leaving_each_out(products: Products, count: int, effect: float) -> tuple[Floats, Floats]:
    """The others keep their weights. The change that this makes is added to the `effect`."""
    totals = products.totals[:, count:]
    ratios = divide(totals[0], np.where(np.abs(totals[1]) > 1e-9 * abs(totals[1, -1]), totals[1], 0), np.nan)
    variances = (_outer(np.array([np.ones(count + 1), -ratios])) * products.of_each[:2, :2, count:]).sum(
        (0, 1)
    )
    return (effect + ratios - ratios[-1])[:-1], divide(np.sqrt(variances), np.abs(totals[1]), np.nan)[:-1]


def _row_of_test(test: Heterogeneity) -> Rows:
    note = Note.TOO_FEW_TO_COMPARE if np.isnan(test.statistic) else Note.HANSEN_TEST
    return {
        "estimate": [test.statistic],
        "p_value": test.p_value,
        "compared": test.degrees_of_freedom + 1,
        "note_code": int(note),
    }


def _row(tested: Tested, confidence: float) -> Rows:
    estimate, se, distribution = tested.estimate, tested.se, stats.t(tested.degrees_of_freedom)
    margin = distribution.isf((1 - confidence) / 2) * se
    return {
        "estimate": [estimate],
        "se": se,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "p_value": 2 * distribution.sf(np.abs(divide(estimate, se, np.nan))),
        "note_code": int(Note.TOO_FEW_TO_COMPARE) if np.isnan(estimate) else 0,
    }
