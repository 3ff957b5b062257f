"""Comparing within strata: each residual has its stratum's mean taken from it.

Whatever a stratum adds to the instrument or to the outcome then cancels exactly.
"""

import numpy as np

from ..arrays import Floats, Hashes, divide, sum_by
from ..data.counts import InstrumentByLevel
from ..data.keyed import KeyedSums, add_by_index
from ..quantities import Score
from ..score.scorer import Chunk, Scorer
from .base import Adjustment

# In effective subjects. The weighted mean of so many is as good as unbiased.
_WEIGHT_OF_A_LARGE_STRATUM = 200.0


def _stratum_of(scorer: Scorer) -> Hashes:
    """Without `strata`, the whole cohort is one stratum."""
    stratum = scorer.subjects.stratum
    return stratum if scorer.held_out.plan.settings.grouping.strata else np.zeros_like(stratum)


def _instrument_residual(scorer: Scorer) -> Floats:
    assert scorer.contrast.instrument_residual is not None
    return scorer.contrast.instrument_residual[scorer.subjects.pattern]


def sums_by_stratum(scorer: Scorer, instrument: Floats, denominator: Score) -> dict[str, KeyedSums]:
    """Return for each group the sums that its means need. `instrument` has an entry for each pattern."""
    groups = {group: _Sums(scorer, weight) for group, weight in scorer.held_out.group_weights.items()}
    coefficients = scorer.components.coefficients(denominator)
    for chunk in scorer.chunks():
        for sums in groups.values():
            sums.add("scores", chunk.rows, chunk.scores)
        for variable, basis in scorer.held_out.modifier_bases.items():
            by_function = basis[chunk.rows, :, None] * (coefficients @ chunk.scores)[:, None, :]
            groups["all"].add(f"modifier {variable}", chunk.rows, by_function)
    return {group: sums.table(instrument) for group, sums in groups.items()}


class _Sums:
    """Adds up the scores of one group, whose subjects are those with a positive `weight`."""

    def __init__(self, scorer: Scorer, weight: Floats) -> None:
        self._scorer, self._weight, self._stratum = scorer, weight, _stratum_of(scorer)
        self._strata = np.unique(self._stratum[weight > 0])
        self._row = np.searchsorted(self._strata, self._stratum)
        self._sums: dict[str, Floats] = {}

    def add(self, name: str, rows: slice, values: Floats) -> None:
        """Add the `values` of some `rows` of the subjects, which have three axes."""
        if name not in self._sums:
            self._sums[name] = np.zeros((len(self._strata), *values.shape[1:]))
        add_by_index(self._row[rows], self._weight[rows], values, self._sums[name])

    def table(self, instrument: Floats) -> KeyedSums:
        subjects, is_member, strata = self._scorer.subjects, self._weight > 0, len(self._strata)
        row, weight, pattern = self._row[is_member], self._weight[is_member], subjects.pattern[is_member]
        unit_in_stratum = subjects.unit[is_member] + self._stratum[is_member] * np.uint64(3)
        _, one_of_each_unit = np.unique(unit_in_stratum, return_index=True)
        sums = {
            "weight": sum_by(row, weight, strata),
            "instrument": sum_by(row, weight * instrument[pattern], strata),
            "instrument squared": sum_by(row, weight * instrument[pattern] ** 2, strata),
            "units": sum_by(row[one_of_each_unit], np.ones(len(one_of_each_unit)), strata),
            "r": sum_by(row, weight * _instrument_residual(self._scorer)[is_member], strata),
        }
        for name, values in self._sums.items():
            sums[name] = values.reshape(strata, values.shape[1] * values.shape[2])
        return KeyedSums(self._strata, sums)


class Centring(Adjustment):
    """Takes the stratum's mean from each residual of one group, and multiplies by the centred r.

    The scorer's components must be the residuals themselves, with r as the size of the cohort.
    """

    multiplier: Floats

    def __init__(self, table: KeyedSums, scorer: Scorer) -> None:
        # A last row of zeros serves the subjects outside the group, who have no weight.
        sums = {
            name: np.concatenate([each, np.zeros((1, *each.shape[1:]))]) for name, each in table.sums.items()
        }
        self._means = {name: divide(each.T, sums["weight"]).T for name, each in sums.items()}
        self._row = np.searchsorted(table.keys, _stratum_of(scorer))
        self._plain = [index for index, each in enumerate(scorer.components.members) if each.is_plain_mean]
        # A stratum in which the instrument does not vary holds no comparison.
        varies = InstrumentByLevel(sums["weight"], sums["instrument"], sums["instrument squared"]).varies
        r = _instrument_residual(scorer)
        self.multiplier = np.where(varies[self._row], r - self._means["r"][self._row], 0.0)
        if scorer.held_out.plan.compares_pairs:
            # The sum over pairs, of w w' (r - r') (y - y'), is the centred sum times the stratum's weight.
            self.multiplier *= np.minimum(sums["weight"], _WEIGHT_OF_A_LARGE_STRATUM)[self._row]
        if scorer.held_out.plan.settings.grouping.strata:
            # A residual from the mean of u units has only (u - 1) / u of the variance.
            self.inflation = np.sqrt(sums["units"] / np.maximum(sums["units"] - 1, 1))[self._row]

    def _centred(self, name: str, rows: slice, values: Floats) -> Floats:
        centred = values - self._means[name][self._row[rows]].reshape(values.shape)
        centred *= self.multiplier[rows, None, None]
        return centred

    def scores(self, chunk: Chunk) -> Floats:
        centred = self._centred("scores", chunk.rows, chunk.scores)
        centred[:, self._plain] = chunk.scores[:, self._plain]
        return centred

    def denominator_by_modifier(self, rows: slice, variable: int, unadjusted: Floats) -> Floats:
        return self._centred(f"modifier {variable}", rows, unadjusted)
