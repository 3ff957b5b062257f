"""Looks for the sign that the time is an age, although every subject is taken to be followed from 0."""

import re
from collections.abc import Iterator

import numpy as np

from ivsurv.estimators.data.records import Records

from ...options import Options
from ...options.cohort import DAYS_IN, days_in
from ..read.ledger import Entry, entry

_ADULT_YEARS, _OLDEST_YEARS, _FEWEST_SUBJECTS = 15, 120, 30
# In follow-up that starts at 0, somebody leaves long before this share of the longest time.
_EMPTY_SHARE = 0.15
NAMES_AN_AGE = re.compile(
    r"(?<![A-Za-z])(?i:age)(?![a-z])|(?<=[a-z])Age(?![a-z])|(?i:age(at|exit|out|end|death))"
)


def age_as_time(sample: Records, options: Options) -> Iterator[Entry]:
    """`sample` is a random sample of the cohort. A few stray small values do not hide the sign."""
    if options.time is None or options.entry_time or len(sample) < _FEWEST_SUBJECTS:
        return
    first, last = np.quantile(sample.time, [0.005, 0.995], method="nearest")
    # With no unit, an age may be in years or in days.
    days = [days_in(options.time_unit)] if options.time_unit else [DAYS_IN["years"], DAYS_IN["days"]]
    years = (np.array([first, last]) * each / DAYS_IN["years"] for each in days if each)
    is_adult_age = any(low >= _ADULT_YEARS and high <= _OLDEST_YEARS for low, high in years)
    if first > _EMPTY_SHARE * last and (is_adult_age or NAMES_AN_AGE.search(options.time)):
        yield entry("age_as_time", options.time)
