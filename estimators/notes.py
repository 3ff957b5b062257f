"""The notes on a row of the table, and the warnings on a result. Their codes are stored, and never change."""

from dataclasses import dataclass
from enum import IntFlag
from functools import cache

import numpy as np

from .arrays import Flags, Ints

FEWEST_AT_RISK, FEW_AT_RISK = 5, 20


class Note(IntFlag):
    """A row's `note_code` is the sum of its notes."""

    ONE_ARM = 1
    BEYOND_FOLLOW_UP = 2
    TOO_THIN = 2**2
    FOLLOW_UP_ENDED = 2**3
    NO_LATER_EVENT = 2**4
    FEW_AT_RISK = 2**5
    NO_EVENT = 2**6
    NO_COMPLIERS = 2**7
    NO_ANALYTIC_ERROR = 2**8
    FROM_BOOTSTRAP = 2**9
    TWO_RAYS = 2**10
    WHOLE_LINE = 2**11
    WALD_TEST = 2**12
    TOO_FEW_SUBGROUPS = 2**13
    TOO_SMALL = 2**14
    FEW_EVENTS = 2**15
    UNFOLLOWED = 2**16
    RISK_NEAR_ZERO = 2**17
    UNBOUNDED = 2**18
    NO_DIFFERENCE = 2**19
    NOT_UNDONE = 2**20
    SPLINE_TEST = 2**21
    NOBODY = 2**22
    SMALL_CELL = 2**23
    FEW_STARTED = 2**24
    POOLED = 2**25
    ONE_CLUSTER = 2**26
    OUT_OF_RANGE = 2**27
    NO_VARIATION = 2**28
    BEFORE_ORIGIN = 2**29
    NOT_SEPARATED = 2**30
    RECENSORED = 2**31
    NO_ROOT = 2**32
    SEVERAL_ROOTS = 2**33
    FLAT_STATISTIC = 2**34
    HANSEN_TEST = 2**35
    TOO_FEW_TO_COMPARE = 2**36


TOO_FEW_SUBJECTS = Note.ONE_ARM | Note.TOO_SMALL
# A row with one of these has no numbers.
WITHHELD = (
    Note.ONE_ARM
    | Note.SMALL_CELL
    | Note.TOO_SMALL
    | Note.BEYOND_FOLLOW_UP
    | Note.TOO_THIN
    | Note.FOLLOW_UP_ENDED
    | Note.NO_LATER_EVENT
    | Note.BEFORE_ORIGIN
    | Note.NOT_SEPARATED
    | Note.RECENSORED
    | Note.NO_ROOT
)
# These say what kind of interval or test a row has, and nothing against its estimate.
REMARKS = (
    Note.NO_ANALYTIC_ERROR
    | Note.FROM_BOOTSTRAP
    | Note.TWO_RAYS
    | Note.WHOLE_LINE
    | Note.WALD_TEST
    | Note.FEW_EVENTS
    | Note.UNBOUNDED
    | Note.SPLINE_TEST
    | Note.HANSEN_TEST
    | Note.POOLED
)


def _texts(has_arms: bool) -> dict[Note, str]:
    in_an_arm, of_an_arm = (" in an arm", " of an arm") if has_arms else ("", "")
    return {
        Note.ONE_ARM: "everyone here is in one arm",
        Note.SMALL_CELL: "withheld by `min_cell`",
        Note.TOO_SMALL: f"too few subjects: fewer than {FEWEST_AT_RISK}{in_an_arm}",
        Note.BEYOND_FOLLOW_UP: "beyond the end of follow-up",
        Note.TOO_THIN: f"follow-up is too thin: fewer than {FEWEST_AT_RISK} at risk{in_an_arm}",
        Note.FOLLOW_UP_ENDED: f"follow-up has ended for the treated or the untreated{of_an_arm}",
        Note.NO_LATER_EVENT: "no event is seen after this time",
        Note.BEFORE_ORIGIN: "the curves start later, once enough subjects have entered",
        Note.NOT_SEPARATED: "the instrument no longer separates the treatment among those at risk",
        Note.RECENSORED: f"recensoring leaves fewer than {FEWEST_AT_RISK} at risk in an arm",
        Note.NO_ROOT: "no acceleration factor makes the arms alike",
        Note.SEVERAL_ROOTS: "several acceleration factors make the arms alike, and the estimate lies among "
        "them",
        Note.FLAT_STATISTIC: "the test is so flat that it sets no limit on one side",
        Note.FEW_AT_RISK: f"fewer than {FEW_AT_RISK} at risk{in_an_arm}: the interval may be too narrow",
        Note.NO_EVENT: "no event by this time",
        Note.NO_COMPLIERS: "the instrument does not move the treatment",
        Note.FEW_STARTED: "the instrument has moved too few to start by this time: quote the robust set",
        Note.OUT_OF_RANGE: "no true value can be so extreme, so this is chance or a failed assumption",
        Note.ONE_CLUSTER: "one cluster gives no standard error",
        Note.NO_VARIATION: "the bootstrap gives no interval, since too few replicates have a number "
        "or all agree",
        Note.POOLED: "the folds were pooled, since the mean of their ratios is unstable",
        Note.NOBODY: "the cohort has no such subjects",
        Note.UNFOLLOWED: "some subjects could not be followed this long, so the estimate leans on a model",
        Note.RISK_NEAR_ZERO: "a risk is too near zero for a ratio",
        Note.NO_DIFFERENCE: "the risks are equal, so no number treated makes a difference",
        Note.NOT_UNDONE: "no factor from 1/16 to 16 brings the interval to zero",
        Note.SPLINE_TEST: "Wald test of {compared:.0f} coefficients",
        Note.FEW_EVENTS: "the interval is widened for few events",
        Note.UNBOUNDED: "the interval is two rays: up to {gap_lower:.4g}, and from {gap_upper:.4g}",
        Note.NO_ANALYTIC_ERROR: "no valid analytic standard error: set `bootstrap`",
        Note.FROM_BOOTSTRAP: "standard error and interval from the bootstrap",
        Note.TWO_RAYS: "the robust set is two rays: up to {gap_lower:.4g}, and from {gap_upper:.4g}",
        Note.WHOLE_LINE: "the robust set is the whole line",
        Note.WALD_TEST: "Wald test of {compared:.0f} subgroups",
        Note.HANSEN_TEST: "Hansen's test of {compared:.0f} instruments",
        Note.TOO_FEW_TO_COMPARE: "there are too few instruments, or too few clusters, to compare them",
        Note.TOO_FEW_SUBGROUPS: "too few subgroups have an estimate",
    }


def note_where(applies: Flags | bool, note: Note) -> Ints:
    """Return the code of the `note` for each row to which it applies, and 0 for the others."""
    return np.where(applies, int(note), 0)


@cache
def words(code: int, has_arms: bool) -> str:
    """Write the notes in `code` as prose. Braces are left where a note quotes a number of its row."""
    return "; ".join(text for note, text in _texts(has_arms).items() if code & note)


@dataclass(frozen=True)
class AnalysisWarning:
    """A warning about the whole analysis. If it is `fatal`, the analysis is refused."""

    code: str
    text: str
    fatal: bool = False
    subjects: float | None = None  # how many it concerns, if that is known
