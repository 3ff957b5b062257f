"""What one fold's fits predict for its held-out covariate patterns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..data.features import DesignMatrix, Features
from ..data.records import Patterns
from ..learners.losses import inverse_link
from .corrections import FoldCorrections
from .cross_fitting import FoldFits
from .hazards import Hazard
from .models import Nuisance


class Cell(NamedTuple):
    """The values at which a model predicts. Each is one number for everybody, or one for each pattern."""

    instrument: Floats | float
    treatment: Floats | float
    stopped: float = 0.0


class Hazards(NamedTuple):
    """The hazard in interval k is base[k] + slope[k] * predicted[cell, pattern, block[k]], and at most 1."""

    predicted: Floats
    block: Ints
    base: Floats
    slope: Floats
    crude: Floats  # the hazard with no covariates
    # For each pattern, the intervals from which cells 1 and 2 are the observed ones. They are empty if cell 0
    # always is.
    start: Ints = np.zeros(0, int)
    stop: Ints = np.zeros(0, int)


@dataclass(frozen=True)
class Predictions:
    """Predicts on demand, and keeps the design matrices and what it has predicted at the observed values."""

    nuisances: Mapping[str, Nuisance]
    fits: FoldFits
    patterns: Patterns
    intervals: int  # the number that are scored
    corrections: FoldCorrections = field(default_factory=dict)
    _matrices: dict[Features, DesignMatrix] = field(default_factory=dict)
    _as_observed: dict[str, Floats] = field(default_factory=dict)
    _corrections: dict[str, Floats] = field(default_factory=dict)

    def __contains__(self, name: str | None) -> bool:
        return name in self.nuisances

    def _predict(self, name: str, cell: Cell | None) -> Floats:
        """Return patterns x blocks, in a `cell` or else at each pattern's own instrument and treatment."""
        nuisance = self.nuisances[name]
        if cell is None or not nuisance.features.terms:
            if name not in self._as_observed:
                self._as_observed[name] = nuisance.predict(self.fits[name], self._matrix(nuisance))
            return self._as_observed[name]
        return nuisance.predict(self.fits[name], self._matrix(nuisance, cell))

    def _matrix(self, nuisance: Nuisance, cell: Cell | None = None) -> DesignMatrix:
        cell = cell or Cell(self.patterns.instrument, self.patterns.treatment)
        if nuisance.features not in self._matrices:
            self._matrices[nuisance.features] = nuisance.features.matrix(self.patterns)
        matrix = self._matrices[nuisance.features]
        nuisance.features.write_terms(*cell, matrix.values)
        return matrix

    def mean(self, name: str, instrument: Floats | float | None = None) -> Floats:
        """Return each pattern's prediction, at the observed instrument unless another is given.

        That of a `Mean` is standardised.
        """
        cell = None if instrument is None else Cell(instrument, self.patterns.treatment)
        return self._predict(name, cell)[:, 0]

    def probability(self, name: str, instrument: Floats | float | None = None) -> Floats:
        return np.clip(self.mean(name, instrument), 0.0, 1.0)

    def coarse_mean(self, name: str) -> Floats:
        """Return the `mean` without the default learner's trees, interactions and effects of many levels.

        Other models are evaluated at this value of the instrument. Those parts hold the same noise as the
        instrument's residual, so with them the estimate would lean towards the confounded comparison.
        """
        nuisance, (fit,) = self.nuisances[name], self.fits[name]
        if not nuisance.learner.is_boosted:
            return self.mean(name)
        matrix, coefficients = self._matrix(nuisance), fit.model.coefficients.copy()
        coefficients[matrix.first_level :] = 0
        return inverse_link(nuisance.link, matrix.linear_predictor(coefficients))

    def correction(self, name: str | None) -> Floats:
        """Return each pattern's correction, on the scale of the model's link. No prediction includes it."""
        if name is None or name not in self.corrections:
            return np.zeros(len(self.patterns))
        if name not in self._corrections:
            nuisance = self.nuisances[name]
            self._corrections[name] = self.corrections[name].predict(
                self._matrix(nuisance), nuisance.correction_sees_terms
            )
        return self._corrections[name]

    def has_comparison(self, name: str) -> Flags:
        """Flag the patterns that a model of the instrument can adjust for. The others get no weight."""
        if name not in self.corrections:
            return np.ones(len(self.patterns), bool)
        return self.corrections[name].has_comparison(self._matrix(self.nuisances[name]))

    def corrected_hazards(self, name: str | None, cells: Sequence[Cell | None]) -> Hazards:
        """Return an outcome's hazard in each of the `cells`, with its correction."""
        hazards = self.hazards(name, cells)
        if name not in self.corrections or not cells:
            return hazards
        return hazards._replace(
            predicted=hazards.predicted * np.maximum(1 + self.correction(name), 0)[:, None]
        )

    def observed_hazards(self, name: str | None) -> Hazards:
        """Return a hazard at each pattern's own instrument and treatment, which may start and stop."""
        if name and name in self and self.nuisances[name].spells == "by treatment":
            patterns, cells = self.patterns, list[Cell | None]([None])
            assert patterns.start is not None and patterns.stop is not None and patterns.received is not None
            cells.append(Cell(patterns.instrument, patterns.received))
            cells.append(
                Cell(patterns.instrument, 0.0, 1.0)
                if "stopped" in self.nuisances[name].features.terms
                else None
            )
            return self.hazards(name, cells)._replace(
                start=patterns.start.astype(int), stop=patterns.stop.astype(int)
            )
        return self.hazards(name, [None])

    def hazards(self, name: str | None, cells: Sequence[Cell | None]) -> Hazards:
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

        predicted = np.array([self._predict(name, cell) for cell in cells] or np.zeros((0, 0, 0)))
        block = np.append(nuisance.block_of_interval(), 0)[: self.intervals]
        base, slope, crude = map(over_all_blocks, ("base", "slope", "crude"))
        return Hazards(predicted, block, base, slope, crude)
