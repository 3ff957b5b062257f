"""How the pseudo-outcome would change if censoring were informative, for the tipping-point analysis.

Those censored at c < t are given gamma times the hazard of similar subjects from then on. That adds
(S[t] / S[c])^gamma - S[t] / S[c] to their D(t).
"""

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled
from ..data.records import CENSORED
from .curves import INCIDENCE, SURVIVAL
from .pseudo_outcomes import PseudoOutcomes
from .scorer import Chunk, Scorer

# The values of gamma. Each is twice the last, so that each power is the square of the last.
HAZARD_FACTORS = 2.0 ** np.arange(-4, 5)


def changes_in_pseudo_outcome(scorer: Scorer, chunk: Chunk, time: int) -> Floats:
    """Return subjects x hazard factors: what is added to D for the event of interest. `time` is an index."""
    subjects = scorer.subjects[chunk.rows]
    is_censored = (subjects.status == CENSORED) & (subjects.interval < scorer.axis.reported[time])
    return _changes(
        chunk.pseudo_outcomes, chunk.pattern, chunk.first_subject, np.flatnonzero(is_censored), time
    )


@compiled
def _changes(
    outcomes: PseudoOutcomes, pattern: Ints, first_subject: int, censored: Ints, time: int
) -> Floats:
    changes = np.zeros((len(pattern), len(HAZARD_FACTORS)))
    for row in censored:
        at_exit, now = outcomes.curves_at_exit[:, first_subject + row], outcomes.curves[:, pattern[row], time]
        ratio, per_unit_of_survival = min(now[SURVIVAL] / at_exit[SURVIVAL], 1.0), 1.0
        if len(now) > INCIDENCE and ratio < 1:
            # The event of interest keeps its share of the events that follow.
            per_unit_of_survival = (at_exit[INCIDENCE] - now[INCIDENCE]) / (at_exit[SURVIVAL] - now[SURVIVAL])
        power = ratio ** HAZARD_FACTORS[0]
        for factor in range(len(HAZARD_FACTORS)):
            changes[row, factor] = per_unit_of_survival * (power - ratio)
            power *= power
    return changes
