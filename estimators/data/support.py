"""Which times the follow-up can support, judged from counts alone."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..notes import FEW_AT_RISK, FEWEST_AT_RISK, WITHHELD, Note
from .at_risk import kaplan_meier

# The first two axes of a life table.
ARM_AXIS, TREATMENT_AXIS = 0, 1
# A cell whose follow-up has ended matters if its survivors are more than this share of the arm.
_LARGEST_UNFOLLOWED_SHARE = 0.05


@dataclass(frozen=True)
class LifeTable:
    """Numbers of subjects. A *cell* is one arm with one treatment."""

    events: Floats  # arms x treatments x intervals, of any cause
    censorings: Floats  # arms x treatments x intervals
    at_risk: Floats  # arms x treatments x requested times, counted from the exact times

    @property
    def cell_sizes(self) -> Floats:
        """The number of subjects, as arms x treatments."""
        return (self.events + self.censorings).sum(axis=-1)

    def as_treated(self) -> "LifeTable":
        """Return the table of the same subjects, with the treatment as their arm."""
        return LifeTable(
            *(counts.sum(axis=ARM_AXIS)[:, None] for counts in (self.events, self.censorings, self.at_risk))
        )

    def summed_over(self, *axes: int) -> "LifeTable":
        return LifeTable(*(counts.sum(axis=axes) for counts in (self.events, self.censorings, self.at_risk)))

    def judge(self, intervals: Ints) -> Ints:
        """Return the gravest `Note` for each requested time. `intervals` places those times on the grid."""
        arm_sizes = self.cell_sizes.sum(axis=TREATMENT_AXIS)
        if not arm_sizes.all():
            return np.full(len(intervals), Note.ONE_ARM)
        if arm_sizes.min() < FEWEST_AT_RISK:
            return np.full(len(intervals), Note.TOO_SMALL)

        arms, everyone = self.summed_over(TREATMENT_AXIS), self.summed_over(ARM_AXIS, TREATMENT_AXIS)
        # A small risk set is no problem if it is small because the others have had the event.
        mostly_censored = kaplan_meier(arms.events, arms.censorings).uncensored[:, intervals] < 0.5
        last_survival = kaplan_meier(self.events, self.censorings).survival[..., -1]
        survivors_share_of_arm = last_survival * self.cell_sizes / arm_sizes[:, None]
        has_ended = (survivors_share_of_arm > _LARGEST_UNFOLLOWED_SHARE)[..., None] & (self.at_risk == 0)
        reasons = {
            Note.BEYOND_FOLLOW_UP: everyone.at_risk == 0,
            Note.TOO_THIN: (mostly_censored & (arms.at_risk < FEWEST_AT_RISK)).any(axis=ARM_AXIS),
            Note.FOLLOW_UP_ENDED: has_ended.any(axis=(ARM_AXIS, TREATMENT_AXIS)),
            Note.FEW_AT_RISK: (mostly_censored & (arms.at_risk < FEW_AT_RISK)).any(axis=ARM_AXIS),
            Note.NO_EVENT: np.cumsum(everyone.events)[intervals] == 0,
        }
        return np.select(list(reasons.values()), list(reasons))

    def well_followed(self, intervals: Ints) -> Flags:
        """Flag the times at which half are still uncensored, and a tenth of the cohort is still at risk."""
        everyone = self.summed_over(ARM_AXIS, TREATMENT_AXIS)
        uncensored = kaplan_meier(everyone.events, everyone.censorings).uncensored[intervals]
        return (uncensored >= 0.5) & (everyone.at_risk / self.cell_sizes.sum() >= 0.1)

    def at_start(self) -> Floats:
        """Return the number at risk in each arm when the curves start."""
        return self.cell_sizes.sum(axis=TREATMENT_AXIS)

    def least_uncensored(self, intervals: Ints) -> Floats:
        """Return the probability of being uncensored at each time, in the arm where it is lower."""
        arms = self.summed_over(TREATMENT_AXIS)
        return kaplan_meier(arms.events, arms.censorings).uncensored[:, intervals].min(axis=0)


@dataclass(frozen=True)
class DelayedLifeTable(LifeTable):
    """A life table with delayed entry. Its first interval holds all that comes before the origin."""

    by_point: Floats  # those at risk, as arms x treatments x the points of the grid

    def judge(self, intervals: Ints) -> Ints:
        """The curves chain the hazards of all the earlier intervals, so each of those needs a risk set."""
        fewest = np.minimum.accumulate(self.by_point.sum(axis=TREATMENT_AXIS).min(axis=ARM_AXIS))[intervals]
        everyone = self.summed_over(ARM_AXIS, TREATMENT_AXIS)
        reasons = {
            Note.BEFORE_ORIGIN: intervals == 0,
            Note.BEYOND_FOLLOW_UP: everyone.at_risk == 0,
            Note.TOO_THIN: fewest < FEWEST_AT_RISK,
            Note.FEW_AT_RISK: fewest < FEW_AT_RISK,
            Note.NO_EVENT: np.cumsum(everyone.events)[intervals] == everyone.events[0],
        }
        return np.select(list(reasons.values()), list(reasons))

    def well_followed(self, intervals: Ints) -> Flags:
        """Flag the times at which the risk set has a quarter of its largest size."""
        sizes = self.by_point.sum(axis=(ARM_AXIS, TREATMENT_AXIS))
        return np.asarray(sizes[intervals] >= sizes.max() / 4)

    def at_start(self) -> Floats:
        return self.by_point[..., 0].sum(axis=TREATMENT_AXIS)

    def least_uncensored(self, intervals: Ints) -> Floats:
        """Leaving is made up for by entering, so it says nothing of the risk set."""
        return np.ones(len(intervals))


def is_supported(notes: Ints) -> Flags:
    """Say for each code of notes whether its row may have numbers."""
    return notes & WITHHELD == 0
