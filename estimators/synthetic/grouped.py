"""Cohorts whose subjects come in groups that differ: sites, clusters of unequal size, and prescribers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit, ndtr

from ..arrays import Floats, Ints
from .beyond_two_arms import Assigned, Baseline, ResidualWeighted

_GROUPS_IN_THE_POPULATION = 50_000


def _in_groups(people: Baseline, group: Ints, case_mix: Floats, risk: Floats) -> Baseline:
    """Move each group's mean of the first covariate by its `case_mix`, and its frailty by its `risk`."""
    covariates = people.covariates.assign(x0=(people.covariates["x0"] + case_mix[group]).round(3), site=group)
    return Baseline(covariates, people.confounder + case_mix[group], people.frailty + risk[group])


def _two_arms(generator: Generator, people: Baseline, arm: Ints, propensity: Floats | float) -> Assigned:
    wish = 0.7 * people.frailty - 1.6 + generator.logistic(size=len(arm))
    return Assigned(people, arm, arm - propensity, (wish + 3.4 * arm > 0).astype(int), 1.0 * (wish > 0))


class CaseMix(ResidualWeighted):
    """Sites of fifteen. Those that encourage more subjects have higher covariates, and a higher risk too."""

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"strata": ["site"]}

    def _assign(self, generator: Generator, count: int) -> Assigned:
        site, need = np.arange(count) // 15, generator.standard_normal(count // 15 + 1)
        people = _in_groups(self._baseline(generator, count), site, need, 0.7 * need)
        propensity = expit(0.8 * need[site])
        return _two_arms(generator, people, (generator.random(count) < propensity).astype(int), propensity)


@dataclass(frozen=True)
class _SampledGroups(ResidualWeighted):
    """The groups are drawn from a population of groups, and the truth is that of the population."""

    groups: int = 20

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        return ResidualWeighted.truth(replace(self, groups=_GROUPS_IN_THE_POPULATION), times)


class UnequalClusters(_SampledGroups):
    """Half of the clusters are encouraged. Their sizes are log-normal, and they differ in risk."""

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"cluster": "site"}

    def _assign(self, generator: Generator, count: int) -> Assigned:
        sizes = 0.1 + generator.lognormal(0, 1.1, self.groups)
        site = generator.choice(self.groups, count, p=sizes / sizes.sum())
        people = _in_groups(
            self._baseline(generator, count), site, *generator.normal(0, 0.5, (2, self.groups))
        )
        return _two_arms(generator, people, generator.permutation(self.groups)[site] % 2, 0.5)


@dataclass(frozen=True)
class Prescribers(_SampledGroups):
    """Each has a preference and a case mix. Their patients' risk also differs in unmeasured ways."""

    risk_spread: float = 0.5
    subjects = 6_000

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"instrument_type": "category"}

    def _assign(self, generator: Generator, count: int) -> Assigned:
        prescriber = generator.integers(self.groups, size=count)
        preference, case_mix, risk = generator.standard_normal((3, self.groups))
        people = self._baseline(generator, count)
        wish = 0.7 * people.frailty + generator.logistic(size=count)
        people = _in_groups(people, prescriber, 0.5 * case_mix, self.risk_spread * risk)
        wish += 0.5 * people.confounder
        treated = (wish + 1.2 * preference[prescriber] > 0).astype(int)
        # The probit form is close to the prescriber's true uptake.
        residual = ndtr(1.2 * preference[prescriber] / 1.94) - 0.5
        return Assigned(people, prescriber, residual, treated, 1.0 * (wish > 0))
