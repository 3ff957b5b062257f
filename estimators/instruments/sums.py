"""Sums of each instrument's residual r, times the residuals y of the outcome and a of the treatment."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ..arrays import Floats, Hashes, divide
from ..data.keyed import KeyedSums
from ..designs.modelled_effect import ModelledEffect
from ..effect_models.base import Curves
from ..plan import Plan
from ..score.held_out import HeldOut
from ..sums.consumers import Scoring
from ..sums.score_sums import FirstPass

# Clusters are added up in so many buckets, which leaves a standard error uncertain by under 2%.
_NUMBERS_IN_BUCKETS, _FEWEST_BUCKETS = 2**22, 2_000


def residuals_at(held_out: HeldOut, plan: Plan, first: FirstPass, time: int) -> Floats:
    """Return y and a at one time, and the score's own r, as 3 x subjects.

    A model of the effect has no y. It gives the influence on the effect for each unit of r, which
    `InstrumentSums.linearised_at` turns into one.
    """
    estimator, design = plan.settings.main_estimator, plan.design
    everyone = np.arange(len(held_out.data.subjects))
    if isinstance(design, ModelledEffect):
        model, solved = design.models[estimator.name], held_out.solved[estimator.name, "all"]
        histories = design.histories(held_out)
        # The influence is linear in r, so its slope is a difference.
        raised = replace(histories, residual=histories.residual + 1)
        before, after = (model.influence(each, solved)(everyone).curves for each in (histories, raised))
        slopes = Curves(
            *(later[:, time] - earlier[:, time] for earlier, later in zip(before, after, strict=True))
        )
        u = slopes.hazard_difference if plan.settings.competing else slopes.treated - slopes.untreated
        a = (histories.records.received - histories.expected_treatment) / (plan.settings.treatment_step or 1)
        return np.array([u, a, histories.residual])
    scoring, scores = (
        Scoring.of(held_out, estimator, plan, first[estimator.name]),
        np.empty((2, len(everyone))),
    )
    for chunk in scoring.scorer.chunks():
        at_time = scoring.adjustments["all"].scores(chunk)[:, :, time]
        scores[:, chunk.rows] = at_time @ scoring.numerator, at_time @ scoring.denominator
    return np.vstack([divide(scores, scoring.instrument_weight()), scoring.instrument_weight()])


@dataclass(frozen=True)
class Products:
    """The sums, and the sums of products over independent units, of terms that are each r y, r a and r r."""

    units: int
    totals: Floats  # 3 x terms
    of_each: Floats  # 3 x 3 x terms
    of_instruments: Floats  # 2 x instruments x 2 x instruments: of r y and r a, for the first terms

    @classmethod
    def of(cls, terms: Floats, instruments: int) -> "Products":
        """`terms` is 3 x units x terms."""
        first, of_each = np.hstack([*terms[:2, :, :instruments]]), np.empty((3, 3, terms.shape[2]))
        for one, other in combinations_with_replacement(range(3), 2):
            of_each[one, other] = of_each[other, one] = np.einsum("uk,uk->k", terms[one], terms[other])
        products = (first.T @ first).reshape(2, instruments, 2, instruments)
        return cls(len(first), terms.sum(axis=1), of_each, products)

    def transformed(self, matrix: Floats) -> "Products":
        """Return the sums that `matrix @ (y, a, r)` would have given."""
        return Products(
            self.units,
            matrix @ self.totals,
            np.einsum("ip,jq,pqk->ijk", matrix, matrix, self.of_each),
            np.einsum("ip,jq,pkql->ikjl", matrix[:2, :2], matrix[:2, :2], self.of_instruments, optimize=True),
        )


@dataclass(frozen=True)
class InstrumentSums:
    """The terms are the instruments, then the score without each in turn, and last the whole score."""

    treatment_squares: float  # the sum of a a
    strength: float  # the sum of the score's own r times a
    of_subjects: Products | None
    by_bucket: KeyedSums | None  # in its place, if there are clusters

    @classmethod
    def of(
        cls,
        residuals: Floats,
        contributions: Floats,
        outcomes: Floats,
        weight: Floats,
        clusters: Hashes | None,
    ) -> "InstrumentSums":
        """`outcomes` are from `residuals_at`."""
        score, instruments = contributions.sum(axis=1, keepdims=True), residuals.shape[1]
        r = np.hstack([residuals, score - contributions, score])
        weighted, terms = weight[:, None] * r, np.empty((3, *r.shape))
        for index, factor in enumerate((outcomes[0, :, None], outcomes[1, :, None], r)):
            np.multiply(weighted, factor, out=terms[index])
        squares, strength = (weight * outcomes[1] * outcomes[1:]).sum(axis=1)
        if clusters is None:
            return cls(squares, strength, Products.of(terms, instruments), None)
        count = max(_NUMBERS_IN_BUCKETS // terms[:, 0].size, _FEWEST_BUCKETS)
        buckets, row = np.unique(clusters % np.uint64(count), return_inverse=True)
        members = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
        return cls(squares, strength, None, KeyedSums(buckets, {"terms": members @ np.hstack([*terms])}))

    @property
    def products(self) -> Products:
        if self.of_subjects:
            return self.of_subjects
        assert self.by_bucket
        terms = self.by_bucket.sums["terms"].reshape(len(self.by_bucket.keys), 3, -1).swapaxes(0, 1)
        return Products.of(terms, terms.shape[2] // 2)

    def linearised_at(self, effect: float) -> Products:
        """For a model of the effect, return the sums of the y whose ratio to a is the `effect`."""
        return self.products.transformed(np.array([[self.strength, effect, 0], [0, 1, 0], [0, 0, 1]]))
