"""Refuse, before any fit, an analysis whose sample, partitions and sums cannot fit in a worker."""

from dask.utils import format_bytes

from ivsurv.estimators.data.features import MOST_LEVELS_AS_COLUMNS
from ivsurv.estimators.settings import Settings
from ivsurv.estimators.sums.moments import BUCKETS, buckets_of_a_subgroup

from ..errors import InputError
from ..runtime.runner import Capacity

# A Dask worker pauses at this share of its memory limit.
_USABLE_SHARE = 0.8
_PYTHON_AND_LIBRARIES = 350 * 2**20
_DEFAULT_TIMES = 40
# For each group and time: the bytes of each bucket, and of the cross-products and the rows of the table.
_FOR_A_BUCKET, _FOR_A_TIME = 100, 20_000


def memory_needed(settings: Settings, partition_rows: int, threads: int) -> int:
    """Return the bytes that one worker needs at its peak. The constants are fitted to the benchmarks."""
    columns = sum(
        len(each.levels) if 0 < len(each.levels) <= MOST_LEVELS_AS_COLUMNS else 1
        for each in settings.variables
    )
    record_bytes, matrix_row_bytes = 8 * (8 + len(settings.variables)), 8 * (12 + columns)
    # A continuous instrument's models see each subject twice, and an as-treated analysis has its own models.
    matrices = 3 if settings.binary_instrument else 5
    if not all(each.uses_instrument for each in settings.all_estimators):
        matrices += 1
    sampled = min(settings.grouping.subjects, settings.training_rows)
    for_sample = sampled * (2 * record_bytes + matrices * matrix_row_bytes)
    # A fold of a partition has three arrays for each group.
    for_rows = (
        threads * partition_rows * (3 * record_bytes + 24 * len(settings.groups) // settings.folds_used)
    )
    return _PYTHON_AND_LIBRARIES + for_sample + for_rows + _for_sums(settings)


def _for_sums(settings: Settings) -> int:
    times, subgroups = len(settings.times or range(_DEFAULT_TIMES)), len(settings.groups) - 1
    buckets = BUCKETS + subgroups * buckets_of_a_subgroup(subgroups, times)
    groups = len(settings.groups) + len(settings.modifier_variables)
    copies = len(settings.estimators) * settings.repeats_used * (1 + settings.competing)
    copies *= 1 if settings.pooling == "pooled" else settings.folds_used
    return copies * times * (_FOR_A_BUCKET * buckets + _FOR_A_TIME * groups)


def check_memory(settings: Settings, partition_rows: int, capacity: Capacity) -> None:
    """Refuse the analysis if it needs more memory than the smallest worker has."""
    needed, limit = memory_needed(settings, partition_rows, capacity.threads) / _USABLE_SHARE, capacity.memory
    if needed > limit:
        raise InputError(
            f"The work does not fit in a worker's memory: it needs about {format_bytes(int(needed))}, and "
            f"the smallest worker has {format_bytes(limit)}. To go on, give each worker more memory "
            "(`worker_memory`, or fewer `workers`), lower `training_rows` or `partition_rows`, or ask for "
            "fewer `times` or subgroups."
        )
