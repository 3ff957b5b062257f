"""A `where` that selects subjects by the treatment that they received, or by their outcome."""

from collections.abc import Iterator

from ..read.ledger import Entry, entry
from ..validate.selection_counts import cell
from ..validate.survey import Survey

# Leaving out a smaller share of the cohort is a way to drop some faulty rows.
_LEAST_SHARE = 0.005
# Another column stands for the treatment if so many non-compliers are expected, and hardly any are selected.
_FEWEST_EXPECTED, _SHARE_OF_EXPECTED = 20, 0.02


def biased_selection(found: Survey) -> Iterator[Entry]:
    counts, least = found.profile.selection, _LEAST_SHARE * sum(found.profile.sizes)
    if (rows := counts["treatment",] or _non_compliers_left_out(found)) > least:
        yield entry("selects_on_treatment", rows=rows)
    if (rows := counts["outcome",]) > least:
        yield entry("selects_on_outcome", rows=rows)


def _non_compliers_left_out(found: Survey) -> int:
    """Count them if a flag, such as that of the per-protocol population, keeps nearly all of them out."""
    counts, left_out = found.profile.selection, 0
    for arm in (0, 1):
        (kept, lost), (others_kept, others_lost) = (
            [counts[cell(is_selected, arm, treatment)] for is_selected in (True, False)]
            for treatment in (1 - arm, arm)
        )
        expected = (kept + lost) * others_kept / max(others_kept + others_lost, 1)
        # A subgroup in which everybody complies also leaves out many who do.
        if (
            expected >= _FEWEST_EXPECTED
            and kept <= _SHARE_OF_EXPECTED * expected
            and others_lost < others_kept
        ):
            left_out += lost
    return left_out
