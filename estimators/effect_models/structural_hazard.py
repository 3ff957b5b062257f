"""The structural cumulative survival model: being on treatment at time t adds dB(t) to anybody's hazard.

In each interval, the weight W undoes drop-out and the effect of the treatment so far. Then

    lost = W (1 - survives * exp(A dB))

has the same mean at every value of the instrument: the exposure times q0, the risk had nobody been treated.
So dB solves sum r (lost - expected) = 0, where both factors are centred among those at risk. Each interval's
equation holds only the dB up to it, and Newton's method solves them all together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Floats, Ints, divide, sum_by, total
from ..data.keyed import KeyedSums
from ..notes import Note, note_where
from .base import Curves, EffectModel, Histories, Influence, Progress, Solution
from .blocks import Separation, choose_blocks, sum_separation
from .intervals_at_risk import Laid, TimeScale

# The scores take one more step, which leaves an error of about the square of this.
_SMALL_STEP, _LARGEST_STEP, _MOST_STEPS = 1e-3, 1.0, 12
_CELLS_AT_ONCE = 40_000  # subjects x intervals, few enough for the processor's cache


class Terms(NamedTuple):
    """Each is subjects x intervals."""

    lost: Floats
    exposure: Floats  # times W
    unexplained: Floats  # `lost`, less what the covariates lead one to expect
    # The derivatives of `lost` and of `unexplained` in the interval's own dB.
    lost_slope: Floats
    unexplained_slope: Floats


@dataclass(frozen=True)
class Equations:
    """Sums by interval of `lost`, x, r x, e and r e, where x is `exposure` and e is `unexplained`."""

    sums: Floats  # 5 x intervals
    derivatives: Floats  # 5 x intervals x the intervals of dB
    weight: float
    separation: Floats | None  # only until the blocks are chosen


@dataclass(frozen=True)
class Linearised:
    """What turns a subject's terms into their influence."""

    mean_residual: Floats
    mean_unexplained: Floats
    risk: Floats  # q0
    first_stage_weight: Floats  # of each interval
    of_equations: Floats  # intervals x (curves x times)
    of_risks: Floats


@dataclass(frozen=True)
class Newton(Progress):
    effect: Floats  # dB, by interval
    stops: Ints | None = None  # of the blocks, within which dB is in proportion to time
    stratum_means: KeyedSums | None = None  # of r
    steps: int = 0
    linearised: Linearised | None = None


@dataclass(frozen=True)
class StructuralHazard(EffectModel):
    scale: TimeScale
    reported: Ints  # for each requested time, the number of intervals up to it
    allowed_stops: Ints  # where a block may stop
    share_on: Floats  # by interval, among the subjects at risk who are ever treated
    event_position: Floats  # how far through each interval its events come, on average
    is_stratified: bool

    def start(self, original: Newton | None) -> Newton:
        """A replicate keeps the blocks, since copies of a subject would pass for a stronger instrument."""
        return Newton(original.effect, original.stops) if original else Newton(np.zeros(len(self.share_on)))

    def _terms(self, histories: Histories, rows: Ints, effect: Floats) -> tuple[Laid, Terms]:
        laid, scale = self.scale.lay_out(histories, rows), self.scale
        undone = np.exp(np.cumsum(laid.treatment * effect, axis=1))
        entering = np.column_stack([np.ones(len(rows)), undone[:, :-1]]) * laid.censoring_weight
        surviving = np.where(laid.has_event, 0.0, undone * laid.censoring_weight)
        expected_treatment = histories.expected_treatment[rows, None] * self.share_on - scale.reference
        exposure = entering * laid.exposure
        expected_slope = exposure * expected_treatment / scale.step
        lost, lost_slope = entering - surviving, -surviving * laid.treatment
        unexplained = lost - exposure * laid.risk + expected_slope * effect
        return laid, Terms(lost, exposure, unexplained, lost_slope, lost_slope + expected_slope)

    def _residual(self, histories: Histories, progress: Newton) -> Floats:
        if (means := progress.stratum_means) is None:
            return histories.residual
        row = np.searchsorted(means.keys, histories.records.stratum)
        return histories.residual - divide(means.sums["r"], means.sums["weight"]).take(row, mode="clip")

    def _chunks(self, weight: Floats) -> Iterator[Ints]:
        members, size = np.flatnonzero(weight), max(_CELLS_AT_ONCE // len(self.share_on), 1)
        return (members[first : first + size] for first in range(0, len(members), size))

    def sums(self, histories: Histories, weight: Floats, progress: Newton) -> Equations | KeyedSums | None:
        if self.is_stratified and progress.stratum_means is None:
            strata, row = np.unique(histories.records.stratum, return_inverse=True)
            terms = {"weight": weight, "r": weight * histories.residual}
            return KeyedSums(strata, {name: sum_by(row, each, len(strata)) for name, each in terms.items()})
        r, sums = self._residual(histories, progress), None
        for rows in self._chunks(weight):
            sums = total([sums, self._equations(histories, rows, weight[rows], r[rows], progress)])
        return sums

    def _equations(
        self, histories: Histories, rows: Ints, w: Floats, r: Floats, progress: Newton
    ) -> Equations:
        laid, terms = self._terms(histories, rows, progress.effect)
        weights = w, w, w * r, w, w * r
        values = terms.lost, terms.exposure, terms.exposure, terms.unexplained, terms.unexplained
        by_weight, by_residual = laid.treatment * w[:, None], laid.treatment * (w * r)[:, None]
        # Every term is in proportion to W, whose derivative in an earlier dB is W A.
        treatments = by_weight, by_weight, by_residual, by_weight, by_residual
        derivatives = np.tril([each.T @ own for each, own in zip(values, treatments, strict=True)], -1)
        diagonal = np.arange(len(progress.effect))
        derivatives[[[0], [3], [4]], diagonal, diagonal] = (
            w @ terms.lost_slope,
            w @ terms.unexplained_slope,
            (w * r) @ terms.unexplained_slope,
        )
        separation = None
        if progress.stops is None:
            separation = sum_separation(histories.records.unit[rows], w, r, laid.exposure, laid.treatment)
        sums = np.array([own @ each for own, each in zip(weights, values, strict=True)])
        return Equations(sums, derivatives, float(w.sum()), separation)

    def advance(self, sums: Equations | KeyedSums | None, progress: Newton) -> Newton:
        if isinstance(sums, KeyedSums):
            return replace(progress, stratum_means=sums)
        lengths = np.diff(self.scale.edges)
        if sums is None:  # Nobody in the group was drawn.
            sums = Equations(
                np.zeros((5, len(lengths))), np.zeros((5, len(lengths), len(lengths))), 0.0, None
            )
        if (stops := progress.stops) is None:
            assert sums.separation is not None
            stops = choose_blocks(Separation.of(sums.separation, lengths), self.allowed_stops)
        system = _System(sums, stops, lengths)
        step = system.newton_step()
        is_settled = np.cumsum(np.abs(step)) < _SMALL_STEP
        progress = replace(progress, stops=stops, steps=progress.steps + 1)
        if not is_settled.all() and progress.steps < _MOST_STEPS:
            change = system.spread @ step.clip(-_LARGEST_STEP, _LARGEST_STEP)
            return replace(progress, effect=progress.effect + change)
        # An equation has no root if, say, all the treated who are at risk have the event.
        solved = np.append(0, stops)[is_settled.sum()]
        return self._solved(system, progress, solved)

    def _solved(self, system: "_System", progress: Newton, solved: int) -> Newton:
        """Return the curves and their derivatives, of which only the first `solved` intervals are sound."""
        is_sound = np.arange(len(system.risk)) < min(solved, (np.cumprod(system.risk < 1) > 0).sum())
        effect, surviving = progress.effect * is_sound, np.where(is_sound, 1 - system.risk, 1.0)
        untreated = np.cumprod(surviving).astype(float)
        treated = untreated * np.exp(-np.cumsum(effect))
        values = self._at_times(treated, untreated, np.cumsum(effect), initial=1.0)

        def carried(of_effect: Floats, of_risk: Floats) -> Floats:
            """From the influence on each interval's dB and q0, return that on the curves."""
            of_sum = np.cumsum(of_effect * is_sound, axis=1)
            of_log = -np.cumsum(of_risk * is_sound / surviving, axis=1)
            curves = self._at_times(treated * (of_log - of_sum), untreated * of_log, of_sum, initial=0.0)
            return np.hstack(curves)

        of_effect = system.influence_on_effect().T
        linearised = Linearised(
            system.mean_residual,
            system.mean_unexplained,
            system.risk,
            np.diff(self.scale.edges)
            * is_sound
            * divide(system.weight, np.diff(self.scale.edges) @ system.exposure),
            carried(of_effect, of_effect @ system.risk_derivative.T),
            carried(np.zeros_like(of_effect), np.diag(divide(1.0, system.exposure))),
        )
        largest_move = np.maximum.accumulate(np.abs(np.cumsum(of_effect, axis=1)).max(axis=0))
        information = divide(1.0, np.append(0.0, largest_move))[self.reported]
        notes = note_where(self.reported > is_sound.sum(), Note.NOT_SEPARATED)
        solution = Solution(values, notes, system.weight, information)
        return replace(progress, solution=solution, linearised=linearised)

    def _at_times(self, treated: Floats, untreated: Floats, difference: Floats, initial: float) -> Curves:
        """From values at the end of each interval, on the last axis, return those at the requested times."""

        def from_start(values: Floats, first: float) -> Floats:
            return np.insert(values, 0, first, axis=-1)

        def area(curve: Floats) -> Floats:
            heights = (
                self.event_position * from_start(curve, initial)[..., :-1] + (1 - self.event_position) * curve
            )
            return from_start(np.cumsum(heights * np.diff(np.maximum(self.scale.edges, 0)), axis=-1), 0.0)

        curves = from_start(treated, initial), from_start(untreated, initial), area(treated), area(untreated)
        return Curves(*(each[..., self.reported] for each in (*curves, from_start(difference, 0.0))))

    def influence(self, histories: Histories, progress: Newton) -> Callable[[Ints], Influence]:
        linear, residual = progress.linearised, self._residual(histories, progress)
        assert linear is not None

        def of_rows(rows: Ints) -> Influence:
            laid, terms = self._terms(histories, rows, progress.effect)
            r = residual[rows, None] - linear.mean_residual
            equations = r * (terms.unexplained - terms.exposure * linear.mean_unexplained)
            risks = terms.lost - terms.exposure * linear.risk
            curves = np.hsplit(equations @ linear.of_equations + risks @ linear.of_risks, len(Curves._fields))
            expected = histories.expected_treatment[rows, None] * self.share_on - self.scale.reference
            treatment = laid.treatment - laid.exposure * expected / self.scale.step
            weighted = r * laid.censoring_weight
            separation, spread = (
                (weighted * each) @ linear.first_stage_weight for each in (treatment, r * laid.exposure)
            )
            return Influence(Curves(*curves), separation, spread)

        return of_rows


class _System:
    """The equations of the blocks and their derivatives, at one value of dB."""

    def __init__(self, equations: Equations, stops: Ints, lengths: Floats) -> None:
        (lost, x, rx, e, re), (d_lost, d_x, d_rx, d_e, d_re) = equations.sums, equations.derivatives
        self.weight, self.exposure = equations.weight, x
        self.risk, self.mean_residual, self.mean_unexplained = divide(lost, x), divide(rx, x), divide(e, x)
        self.risk_derivative = divide(d_lost - self.risk[:, None] * d_x, x[:, None])
        mean_r, mean_e = self.mean_residual[:, None], self.mean_unexplained[:, None]
        derivative = d_re - mean_e * d_rx - mean_r * d_e + mean_r * mean_e * d_x

        block = np.searchsorted(stops, np.arange(len(x)), side="right")
        self._members = 1.0 * (block == np.arange(len(stops))[:, None])  # blocks x intervals
        # Intervals x blocks: how a block's effect is shared among its intervals.
        self.spread = (self._members * lengths / (self._members @ lengths)[:, None]).T
        self._values = self._members @ (re - self.mean_residual * e)
        self._jacobian = self._members @ derivative @ self.spread
        self._is_identified = np.cumprod(np.abs(np.diag(self._jacobian)) > 1e-9 * self.weight) > 0

    def _solve(self, right: Floats) -> Floats:
        known, solved = self._is_identified, np.zeros_like(right)
        solved[known] = -solve_triangular(self._jacobian[known][:, known], right[known], lower=True)
        return solved

    def newton_step(self) -> Floats:
        """A block that is not identified keeps asking for a step, and so never counts as solved."""
        return np.where(self._is_identified, self._solve(self._values), _SMALL_STEP)

    def influence_on_effect(self) -> Floats:
        """Return the change in each interval's dB for a unit added to each interval's equation."""
        return self.spread @ self._solve(self._members)
