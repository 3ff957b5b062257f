"""What a notebook shows of a result: the finding, the warnings and the main table."""

from . import findings
from .markup import template
from .reading import Reading, Reported
from .tables.collection import MOST_TIMES
from .tables.effect import effect_table


def notebook_view(result: Reported) -> str:
    """Return HTML with no style sheet, which would restyle the notebook around it."""
    reading = Reading(result)
    return template("notebook.html").render(
        reading=reading,
        findings=findings,
        effect=effect_table(reading, reading.shown_times(MOST_TIMES), in_full=True),
    )
