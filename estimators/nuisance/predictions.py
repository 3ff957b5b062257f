"""What one fold's fits predict for its held-out covariate patterns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..data.features import DesignMatrix, Features
from ..data.records import Patterns
from .cross_fitting import FoldFits
from .hazards import Hazard
from .models import Nuisance


class Cell(NamedTuple):
    """The values at which a model predicts. Each is one number for everybody, or one for each pattern."""

    instrument: Floats | float
    treatment: Floats | float


class Hazards(NamedTuple):
    """The hazard in interval k is base[k] + slope[k] * predicted[cell, pattern, block[k]], and at most 1."""

    predicted: Floats
    block: Ints
    base: Floats
    slope: Floats
    crude: Floats  # the hazard with no covariates


@dataclass(frozen=True)
class Predictions:
    """Predicts on demand, and keeps the design matrices and the probabilities that it has computed."""

    nuisances: Mapping[str, Nuisance]
    fits: FoldFits
    patterns: Patterns
    intervals: int  # the number that are scored
    _matrices: dict[Features, DesignMatrix] = field(default_factory=dict)
    _probabilities: dict[str, Floats] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.nuisances

    @property
    def observed_cell(self) -> Cell:
        return Cell(self.patterns.instrument, self.patterns.treatment)

    def _predict(self, name: str, cell: Cell) -> Floats:
        nuisance = self.nuisances[name]
        if nuisance.features not in self._matrices:
            self._matrices[nuisance.features] = nuisance.features.matrix(self.patterns)
        matrix = self._matrices[nuisance.features]
        nuisance.features.write_terms(cell.instrument, cell.treatment, matrix.values)
        return nuisance.predict(self.fits[name], matrix)

    def probability(self, name: str, instrument: Floats | float | None = None) -> Floats:
        """Return a probability for each pattern, at the observed instrument unless another is given."""
        if instrument is not None:
            return np.clip(self._predict(name, Cell(instrument, self.patterns.treatment))[:, 0], 0.0, 1.0)
        if name not in self._probabilities:
            self._probabilities[name] = self.probability(name, self.patterns.instrument)
        return self._probabilities[name]

    def hazards(self, name: str | None, cells: Sequence[Cell]) -> Hazards:
        """Return a hazard in each of the `cells`. It is zero if the analysis has no such model."""
        if name is None or name not in self.nuisances:
            zeros, predicted = np.zeros(self.intervals), np.zeros((len(cells), len(self.patterns), 1))
            return Hazards(predicted, zeros.astype(int), zeros, zeros, zeros)
        nuisance = self.nuisances[name]
        assert isinstance(nuisance, Hazard)

        def over_all_blocks(table: str) -> Floats:
            # The blocks of censoring may stop short of the last interval, whose hazard nothing uses.
            by_block = [fit.tables[table] for fit in self.fits[name][nuisance.first_block :]]
            return np.concatenate([*by_block, [0.0]])[: self.intervals]

        predicted = np.array([self._predict(name, cell) for cell in cells])
        block = np.append(nuisance.block_of_interval(), 0)[: self.intervals]
        return Hazards(predicted, block, *map(over_all_blocks, ("base", "slope", "crude")))
