"""The fast scores against a slow, literal reading of the formulas in docs/method.md."""

import numpy as np
import pytest
from support.fitted import fitted_folds, with_corrections

from ivsurv.estimators.data.subjects import SubjectData
from ivsurv.estimators.designs.weighting import WeightTotals
from ivsurv.estimators.inference.effects import EstimateKey, ratio_sums
from ivsurv.estimators.inference.intervals import solve
from ivsurv.estimators.nuisance.predictions import Cell
from ivsurv.estimators.score import formulas
from ivsurv.estimators.sums.score_sums import first_pass, sum_scores
from ivsurv.tasks.study.designs import analysis_options, simulate

FLOOR = 0.08
TIMES = [0, 2, 5, 9]
# The fold's mean ratios, by which they are normalised.
MEAN_UP, MEAN_DOWN = 0.9, 1.2


def totals(plan):
    return dict.fromkeys(plan.settings.estimators, WeightTotals(MEAN_UP, MEAN_DOWN, 1))


def predictions_of(plan, fits, patterns):
    return with_corrections(SubjectData(patterns, None), fits, plan).predictions


class Twin:
    """One subject. It takes the fitted nuisances from the package, and nothing else."""

    def __init__(self, plan, fits, pattern, time, status):
        self.plan, self.status, self.time = plan, status, time
        self.fitted = predictions_of(plan, fits, pattern)
        self.z, self.a = pattern.instrument[0], pattern.treatment[0]
        self.grid = list(plan.scoring.time.grid)
        self.cache = {}

    def hazard(self, name, z, a, corrected=False):
        if name not in self.fitted:
            return [0.0] * len(self.grid)
        if (name, z, a) not in self.cache:
            self.cache[name, z, a] = self.fitted.hazards(name, [Cell(z, a)])
        found = self.cache[name, z, a]
        rate = found.predicted[0, 0, found.block] * (1 + corrected * self.correction(name))
        return np.minimum(found.base + found.slope * rate, 1)

    def correction(self, name):
        return self.fitted.correction(name)[0]

    def hazards(self, estimator, z, a):
        if estimator in ("if", "ipw", "plugin"):
            return self.hazard("observed_hazard", z, a, estimator != "plugin"), [0.0] * len(self.grid)
        prefix = "as_treated_" if estimator == "naive-hazard" else ""
        return [self.hazard(f"{prefix}{cause}_hazard", z, a, True) for cause in ("event", "competing")]

    def omega(self):
        """The probability of seeing the event, as the reciprocal of its corrected weight."""
        omega = self.fitted.probability("observation")[0]
        return max(omega, FLOOR) / (1 - (1 - omega) * self.correction("observation"))

    def uncensored(self, estimator, k):
        """G[k - 1], as the reciprocal of its corrected weight."""
        name = ("as_treated_" if estimator == "naive-hazard" else "") + "censoring_hazard"
        bounded = max(np.prod([1 - g for g in self.hazard(name, self.z, self.a)[:k]]), FLOOR)
        return bounded / (1 + (1 - bounded) * self.correction(name))

    def inverse_propensities(self, name, z):
        delta = self.fitted.probability(name)[0]
        f = delta * (1 - delta) * self.correction(name)
        return z * (1 - f / delta) / max(delta, FLOOR), (1 - z) * (1 + f / (1 - delta)) / max(
            1 - delta, FLOOR
        )

    def regression(self, estimator, kind, t, z, a):
        first, second = self.hazards(estimator, z, a)
        survival, incidence = 1.0, 0.0
        for k in range(t + 1):
            incidence += survival * first[k]
            survival *= 1 - first[k] - second[k]
        return survival if kind == "survival" else incidence

    def pseudo_outcome(self, estimator, kind, t):
        def own(kind, k):
            return 0.0 if estimator == "ipw" else self.regression(estimator, kind, k, self.z, self.a)

        if estimator in ("if", "ipw", "plugin"):
            omega = self.omega()
            return own(kind, t) + (self.status == 1) * ((self.time > self.grid[t]) - own(kind, t)) / omega
        first, second = self.hazards(estimator, self.z, self.a)
        total = 0.0
        for k in range(t + 1):
            at_risk, leaves = self.time >= self.grid[k], self.time == self.grid[k]
            uncensored = self.uncensored(estimator, k)
            any_cause = (leaves and self.status > 0) - at_risk * (first[k] + second[k])
            if kind == "survival":
                total -= own(kind, t) * any_cause / (own(kind, k) * uncensored)
            else:
                this_cause = (leaves and self.status == 1) - at_risk * first[k]
                total += (
                    this_cause - any_cause * (own(kind, t) - own(kind, k)) / own("survival", k)
                ) / uncensored
        return own(kind, t) + total

    def instrument(self, estimator):
        """Up, down, the subject's own value, and w."""
        if estimator == "naive-hazard":
            up, down = self.inverse_propensities("as_treated_instrument", self.a)
            return 1.0, 0.0, self.a, up / MEAN_UP - down / MEAN_DOWN
        z = self.z
        if self.plan.settings.shift is None:
            up, down = self.inverse_propensities("instrument", z)
            return 1.0, 0.0, z, up / MEAN_UP - down / MEAN_DOWN
        kappa, low, high = self.plan.diagnostics["shift"].values()
        odds = [
            min(p / (1 - p), 1 / FLOOR) * (1 + self.correction(name))
            for name in ("shift_up", "shift_down")
            for p in self.fitted.probability(name)
        ]
        rho_up = odds[0] * (z - kappa >= low) + (z + kappa > high)
        rho_down = odds[1] * (z + kappa <= high) + (z - kappa < low)
        return (
            (z + kappa if z + kappa <= high else z),
            (z - kappa if z - kappa >= low else z),
            z,
            rho_up / MEAN_UP - rho_down / MEAN_DOWN,
        )

    def contrast(self, estimator, regression, observed):
        """`regression(z, a)` is averaged over the treatment, as m(z) is."""
        up, down, own, w = self.instrument(estimator)

        def m(z):
            if estimator == "ipw":
                return 0.0
            pi = z if estimator == "naive-hazard" else self.fitted.probability("treatment", z)[0]
            return pi * regression(z, 1.0) + (1 - pi) * regression(z, 0.0)

        return m(up) - m(down) + (estimator != "plugin") * w * (observed - m(own))

    def numerator(self, estimator, quantity, t):
        if quantity == "rmst_difference":
            widths = np.diff(self.grid)
            return sum(widths[k] * self.numerator(estimator, "survival_difference", k) for k in range(t))
        kind, part = quantity.split("_")
        factor = {"difference": lambda a: 1, "treated": lambda a: a, "untreated": lambda a: a - 1}[part]
        return self.contrast(
            estimator,
            lambda z, a: factor(a) * self.regression(estimator, kind, t, z, a),
            factor(self.a) * self.pseudo_outcome(estimator, kind, t),
        )

    def denominator(self, estimator):
        return self.contrast(estimator, lambda z, a: a, self.a)


def fitted_fold(design, change=None, **extra):
    data = simulate(design, 600, seed=1)
    data = change(data) if change else data
    # Whole times, ties and zeros: the grid is then the data's own, and the twin need not know how it is made.
    data["time"] = np.floor(data["time"]).clip(upper=12)
    data.loc[data["time"] == 12, "event"] = 0
    options = analysis_options(design) | {"times": TIMES, "min_probability": FLOOR} | extra
    plan, records, ((fold, fits), *_) = fitted_folds(data, options)
    return plan, fold, fits, records


def one_subject(fold, index):
    return fold.where(np.arange(len(fold.subjects)) == index)


def twins_of(plan, fold, fits):
    subjects = fold.subjects
    return [
        Twin(plan, fits, one_subject(fold, index).patterns, plan.models.layout.grid[interval], status)
        for index, (interval, status) in enumerate(zip(subjects.interval, subjects.status, strict=True))
    ]


def sums_of(fold, fits, plan, first=None):
    sums = sum_scores(with_corrections(fold, fits, plan), plan, first or totals(plan))
    return ratio_sums(sums.with_clusters_closed(plan), plan)


def as_alleles(data):
    return data.assign(instrument=np.digitize(data["instrument"], [-1.5, 1.5]))


def with_the_old_lost_early(data):
    leaves = np.where((data["age"] > 55) & (data.index % 25 > 0), 1 + data.index % 3, np.inf)
    return data.assign(time=np.minimum(data["time"], leaves), event=data["event"] * (data["time"] <= leaves))


SURVIVAL = ["survival_difference", "survival_treated", "survival_untreated", "rmst_difference"]
INCIDENCE = ["incidence_difference", "incidence_treated", "incidence_untreated"]


@pytest.mark.parametrize(
    ("design", "extra", "quantities"),
    [
        ("scenario-i", {"estimators": "if-hazard,if,naive-hazard,ipw,plugin"}, SURVIVAL),
        ("continuous", {"estimators": "if-hazard,if", "shift": 4.0}, SURVIVAL),
        # Few values, so that shifts land on the ends; and censoring so heavy that its floor binds.
        ("continuous", {"estimators": "if-hazard", "shift": 1, "change": as_alleles}, SURVIVAL[:1]),
        ("trial", {"estimators": "if-hazard", "change": with_the_old_lost_early}, SURVIVAL[:1]),
        ("competing", {"estimators": "if-hazard,naive-hazard"}, SURVIVAL[:1] + INCIDENCE),
    ],
)
def test_each_subjects_scores_equal_the_twins(design, extra, quantities):
    plan, fold, fits, records = fitted_fold(design, **extra)
    for index in range(0, len(fold.subjects), 4):
        subject = one_subject(fold, index)
        (row,) = np.flatnonzero(records.key == subject.subjects.unit[0])
        twin = Twin(plan, fits, subject.patterns, records.time[row], records.status[row])
        sums = sums_of(subject, fits, plan)
        for estimator in extra["estimators"].split(","):
            for quantity in quantities:
                found = sums[EstimateKey(estimator, quantity, "all")]
                expected = [twin.numerator(estimator, quantity, twin.grid.index(time)) for time in TIMES]
                np.testing.assert_allclose(found.numerator, expected, rtol=0, atol=1e-10)
                np.testing.assert_allclose(found.denominator, twin.denominator(estimator), rtol=0, atol=1e-10)


def plain_pseudo_outcome(twin, estimator, kind):
    grid = np.array(twin.grid)
    of_interest, competing = map(np.array, twin.hazards(estimator, twin.z, twin.a))
    if estimator == "if":
        mu = np.cumprod(1 - of_interest)
        return formulas.nonignorable_pseudo_outcome(twin.status == 1, twin.time > grid, mu, twin.omega())
    uncensored = np.array([twin.uncensored(estimator, k) for k in range(len(grid))])
    at_risk, leaves, any_hazard = twin.time >= grid, twin.time == grid, of_interest + competing
    event, any_event = leaves & (twin.status == 1), leaves & (twin.status > 0)
    if kind == "survival":
        return formulas.survival_pseudo_outcome(any_event, at_risk, any_hazard, uncensored)
    return formulas.incidence_pseudo_outcome(event, any_event, at_risk, of_interest, any_hazard, uncensored)


def plain_scores(twin, estimator, kind):
    def pi(z):
        return twin.fitted.probability("treatment", z)[0]

    def m(z):
        curves = [
            [twin.regression(estimator, kind, t, z, a) for t in range(len(twin.grid))] for a in (1.0, 0.0)
        ]
        return np.dot([pi(z), 1 - pi(z)], curves)

    contrast = twin.instrument(estimator)
    numerator = formulas.numerator(plain_pseudo_outcome(twin, estimator, kind), m, *contrast)
    return numerator[[twin.grid.index(time) for time in TIMES]], formulas.denominator(twin.a, pi, *contrast)


@pytest.mark.parametrize(
    ("design", "estimator", "kind"),
    [
        ("scenario-i", "if-hazard", "survival"),
        ("continuous", "if", "survival"),
        ("competing", "if-hazard", "incidence"),
    ],
)
def test_the_compiled_scores_equal_the_plain_formulas(design, estimator, kind):
    plan, fold, fits, _ = fitted_fold(design, estimators=estimator)
    for index, twin in list(enumerate(twins_of(plan, fold, fits)))[::4]:
        found = sums_of(one_subject(fold, index), fits, plan)[EstimateKey(estimator, f"{kind}_difference")]
        numerator, denominator = plain_scores(twin, estimator, kind)
        np.testing.assert_allclose(found.numerator, numerator, rtol=0, atol=1e-10)
        np.testing.assert_allclose(found.denominator, denominator, rtol=0, atol=1e-10)


def sandwich_error(influence, subjects, w, plan, power):
    """Each cluster's squared total is divided by a `power` of 1 less its leverage."""
    if not plan.settings.clustered:
        return np.sqrt(influence @ influence)
    squares, information = [], subjects.weight * np.square(w)
    for own in (subjects.unit == unit for unit in set(subjects.unit)):
        leverage = (
            subjects.weight[own].sum() / subjects.weight.sum() + information[own].sum() / information.sum()
        )
        squares.append(influence[own].sum() ** 2 / (1 - leverage) ** power)
    return np.sqrt(np.sum(squares) * len(squares) / (len(squares) - 1))


@pytest.mark.parametrize("design", ["trial", "weighted", "clustered"])
def test_estimate_and_standard_error_equal_the_twins(design):
    plan, fold, fits, _ = fitted_fold(design)
    subjects, held_out = twins_of(plan, fold, fits), fold.subjects
    n = held_out.weight * [twin.numerator("if-hazard", "survival_difference", 5) for twin in subjects]
    q = held_out.weight * [twin.denominator("if-hazard") for twin in subjects]
    effect = n.sum() / q.sum()
    w = [twin.instrument("if-hazard")[-1] for twin in subjects]

    found = solve(
        [[sums_of(fold, fits, plan)[EstimateKey("if-hazard", "survival_difference", "all")]]], plan.settings
    )
    assert found.value[2] == pytest.approx(effect, abs=1e-10)
    expected = sandwich_error((n - effect * q) / q.sum(), held_out, w, plan, power=1)
    assert found.se[2] == pytest.approx(expected, abs=1e-10)


def test_the_normalising_totals_are_sums_of_bounded_inverse_probabilities():
    plan, fold, fits, _ = fitted_fold("weighted")
    held_out, twins = fold.subjects, twins_of(plan, fold, fits)
    up, down = np.transpose([twin.inverse_propensities("instrument", twin.z) for twin in twins])
    expected = [held_out.weight @ up, held_out.weight @ down, held_out.weight.sum()]
    found = first_pass(with_corrections(fold, fits, plan), plan)["if-hazard"]
    np.testing.assert_allclose([found.up, found.down, found.subjects], expected, rtol=1e-12)


@pytest.mark.parametrize(("design", "size"), [("trial", 12), ("weighted", 30), ("clustered", 200)])
def test_within_strata_the_estimate_and_its_error_equal_the_twins(design, size):
    plan, fold, fits, _ = fitted_fold(
        design, lambda data: data.assign(site=data.index // size), strata="site", folds=2
    )
    subjects, rows = fold.subjects, []
    for twin in twins_of(plan, fold, fits):
        delta = twin.fitted.probability("instrument")[0]
        uptake = [twin.fitted.probability("treatment", z)[0] for z in (0.0, 1.0)]
        survival = [
            sum(
                share * twin.regression("if-hazard", "survival", 5, z, a)
                for a, share in ((1.0, pi), (0.0, 1 - pi))
            )
            for z, pi in zip((0.0, 1.0), uptake, strict=True)
        ]
        y = twin.pseudo_outcome("if-hazard", "survival", 5) - np.dot([1 - delta, delta], survival)
        r = twin.z - delta - delta * (1 - delta) * twin.correction("instrument")
        rows.append((twin.z, r, y, twin.a - np.dot([1 - delta, delta], uptake)))

    rows, (n, q, w, scale) = np.array(rows), np.zeros((4, len(rows)))
    for stratum in set(subjects.stratum):
        own = subjects.stratum == stratum
        if len(set(rows[own, 0])) == 2:
            weight, units = subjects.weight[own], len(set(subjects.unit[own]))
            _, r, y, a = (rows[own] - np.average(rows[own], axis=0, weights=weight)).T
            n[own], q[own], scale[own] = weight * r * y, weight * r * a, np.sqrt(units / (units - 1))
            w[own] = r
    effect = n.sum() / q.sum()
    expected = sandwich_error(scale * (n - effect * q) / q.sum(), subjects, w, plan, power=2)

    sums = sums_of(fold, fits, plan, first_pass(with_corrections(fold, fits, plan), plan))
    found = solve([[sums[EstimateKey("if-hazard", "survival_difference", "all")]]], plan.settings)
    assert found.value[2] == pytest.approx(effect, abs=1e-10)
    assert found.se[2] == pytest.approx(expected, abs=1e-10)
