"""Random numbers made by hashing, which depend neither on the order of the rows nor on the worker."""

import numpy as np
from scipy import special

from ..arrays import Floats, Hashes

# Each purpose has its own stream of random numbers.
FOLDS, RESAMPLES, SLICES, INSTRUMENT_FOLDS = range(4)
# Looking up quantiles is several times faster than drawing from the distribution.
POISSON_QUANTILES = np.searchsorted(special.pdtr(np.arange(10), 1), (np.arange(2**16) + 0.5) / 2**16)


def mix(state: Hashes) -> Hashes:
    """Apply SplitMix64's finaliser in place. It is a bijection in which each bit affects all the others."""
    for bits, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(bits)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def rehash(keys: Hashes, *stream: int) -> Hashes:
    """Return new hashes of the same keys, which are independent of those of any other `stream`."""
    return mix(keys + np.random.SeedSequence(stream).generate_state(1, np.uint64))


def uniform(hashes: Hashes) -> Floats:
    """Turn each hash into a number that is uniform between 0 and 1."""
    return (hashes >> np.uint64(11)).astype(np.int64) / 2.0**53


def poisson(hashes: Hashes) -> Floats:
    """Turn each hash into a Poisson count with mean 1."""
    return POISSON_QUANTILES[(hashes >> np.uint64(48)).astype(np.intp)].astype(float)
