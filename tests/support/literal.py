"""Slow, literal formulas for a dose, a provider and a late start. They share no code with ivsurv."""

import numpy as np


def hazards_of(predictions, name, pattern, cell=None):
    """One pattern's hazard in each interval, in a cell or else at its own instrument and treatment."""
    found = predictions.hazards(name, [cell])
    return np.minimum(found.base + found.slope * found.predicted[0, pattern, found.block], 1)


def curves(of_interest, competing):
    """Survival and the cumulative incidence at the end of each interval."""
    survival, incidence = [1.0], [0.0]
    for first, second in zip(of_interest, competing, strict=True):
        incidence.append(incidence[-1] + survival[-1] * first)
        survival.append(survival[-1] * (1 - first - second))
    return {"survival": np.array(survival[1:]), "incidence": np.array(incidence[1:])}


def pseudo_outcome(kind, t, leaves_in, status, of_interest, competing, censoring, floor):
    """D(t) for a subject who leaves in some interval. `t` is an interval too."""
    own, total = curves(of_interest, competing), 0.0
    for k in range(min(t, leaves_in) + 1):
        uncensored = max(np.prod(1 - censoring[:k]), floor)
        any_cause = (k == leaves_in and status > 0) - of_interest[k] - competing[k]
        if kind == "survival":
            total -= own["survival"][t] * any_cause / (own["survival"][k] * uncensored)
        else:
            this_cause = (k == leaves_in and status == 1) - of_interest[k]
            still_to_come = (own["incidence"][t] - own["incidence"][k]) / own["survival"][k]
            total += (this_cause - any_cause * still_to_come) / uncensored
    return own[kind][t] + total


def wald(n, q, inflation=1.0):
    """The ratio of two sums of scores, and its sandwich standard error."""
    effect = np.sum(n) / np.sum(q)
    return effect, np.sqrt(np.sum(np.square(inflation * (n - effect * q)))) / abs(np.sum(q))


def jackknife(data):
    """Each subject's instrument, from the columns provider, site, family, w and a."""
    provider, site, family, weight, treatment = (
        data[name].to_numpy() for name in ("provider", "site", "family", "w", "a")
    )
    found = []
    for i in range(len(data)):
        others = family != family[i]
        if not ((others & (provider == provider[i])).any() and (others & (site == site[i])).any()):
            others = np.arange(len(data)) != i

        def uptake(whose, others=others):
            chosen = others & (provider == whose)
            return np.average(treatment[chosen], weights=weight[chosen])

        in_stratum = others & (site == site[i])
        compared = np.average([uptake(each) for each in provider[in_stratum]], weights=weight[in_stratum])
        found.append(uptake(provider[i]) - compared)
    return np.array(found)
