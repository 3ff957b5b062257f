"""The tests for interactions against literal sums, and their fits against known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import rankdata
from support.fitted import coin_tosses

from ivsurv.estimators.learners.interaction_search import score_tests
from ivsurv.estimators.learners.interactions import Candidates

LEVELS = np.array([0, 0, 0, 0, 5, 30])


def columns(rng, size):
    """A normal number, a long-tailed one, a score, an indicator, a category and a factor."""
    numbers = rng.normal(size=size), rng.lognormal(0, 2, size), rng.integers(4, size=size)
    values = [*numbers, rng.random(size) < 0.3, *rng.integers(LEVELS[4:], size=(size, 2)).T]
    return np.column_stack(values).astype(np.float32)


def selected(values, levels, logit, rng):
    loss = coin_tosses(rng, logit)
    return Candidates.of(values, levels).select(loss.for_trees)


def test_the_ranks_are_mid_ranks():
    values = columns(np.random.default_rng(0), 20_000)
    ranks = Candidates.of(values, LEVELS).ranks
    for column in range(4):
        np.testing.assert_allclose(ranks.by_column[column], rankdata(values[:, column]) / 20_000, atol=0.02)
    np.testing.assert_array_equal((ranks.by_column[5] * 30).astype(int), values[:, 5])


def test_the_chi_squared_of_every_candidate_is_that_of_a_literal_sum():
    rng = np.random.default_rng(0)
    candidates = Candidates.of(columns(rng, 1_500), LEVELS)
    is_training = rng.random(1_500) < 0.8
    gradient, variance = is_training * rng.normal(size=1_500), is_training * rng.uniform(0.5, 1.5, 1_500)
    expected = []
    for parts in candidates.parts:
        product, cells = np.ones(1_500), []
        for column, count, degree in parts:
            rank = candidates.ranks.by_column[column].astype(float)
            product *= [1, 2 * rank - 1, 6 * rank**2 - 6 * rank + 1][degree]
            cells.append((rank * count).astype(int))
        terms = pd.DataFrame({"score": gradient * product, "information": variance * product**2})
        score, information = terms.groupby(cells).sum().to_numpy().T
        expected.append((score @ score - information.sum()) * information.sum() / (information @ information))
    chi_squared = score_tests(candidates.ranks, candidates.parts, gradient, variance).chi_squared
    np.testing.assert_allclose(chi_squared, expected, atol=1e-3)


@pytest.mark.parametrize("share", [0.5, 0.01], ids=["common events", "rare events"])
def test_few_interactions_are_selected_where_there_are_none(share):
    rng, counts = np.random.default_rng(0), []
    for _ in range(20):
        values = np.column_stack([columns(rng, 4_000), rng.random((4_000, 10)) < 0.06]).astype(np.float32)
        events = rng.random(4_000) < share

        def derivatives(added, events=events):
            chance = expit(np.log(share / (1 - share)) + added)
            return chance - events, chance * (1 - chance)

        counts.append(len(Candidates.of(values, np.append(LEVELS, [0] * 10)).select(derivatives)))
    assert np.mean(counts) < 1


def test_a_product_of_three_among_twenty_numbers_is_fitted_with_little_shrinkage():
    """None of the three has an effect alone or in a pair, so trees would not find it."""
    rng = np.random.default_rng(0)
    training, new = rng.normal(size=(2, 30_000, 20)).astype(np.float32)

    def logit(x):
        return 0.6 * np.sign(x[:, 4] * x[:, 11]) * np.sin(2 * x[:, 17])

    fitted = selected(training, np.zeros(20, int), logit(training), rng)
    assert set(np.argsort(fitted.gains_by_column(20))[-3:]) == {4, 11, 17}
    slope = np.polyfit(logit(new), fitted.predict(new), 1)[0]
    assert 0.8 < slope < 1.2


def test_a_threshold_that_differs_by_site_is_found_and_then_refitted_with_little_shrinkage():
    rng = np.random.default_rng(0)
    training, new, thresholds = columns(rng, 30_000), columns(rng, 30_000), rng.normal(0, 0.8, 30)

    def logit(x):
        return 0.6 * np.sign(x[:, 0] - thresholds[x[:, 5].astype(int)])

    candidates, loss = Candidates.of(training, LEVELS), coin_tosses(rng, logit(training))
    smooth = candidates.select(loss.for_trees)
    correction = candidates.unshrunk(smooth, lambda added: loss.for_trees(smooth.predict(training) + added))
    assert 0.9 < np.polyfit(logit(new), smooth.predict(new) + correction.predict(new), 1)[0] < 1.1


def test_a_refit_keeps_the_interactions_and_follows_the_new_outcome():
    rng = np.random.default_rng(0)
    values = columns(rng, 30_000)
    logit = 0.4 * (values[:, 4] - 2) * np.tanh(values[:, 0])
    original = selected(values, LEVELS, logit, rng)
    refitted = Candidates.of(values, LEVELS).refit(original, coin_tosses(rng, logit / 2).for_trees)
    np.testing.assert_array_equal(refitted.parts, original.parts)
    assert np.polyfit(logit, refitted.predict(values), 1)[0] == pytest.approx(0.5, abs=0.1)
