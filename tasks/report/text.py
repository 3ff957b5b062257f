"""Numbers as text, and users' text made safe to show."""

import math
import re
from collections import Counter
from collections.abc import Sequence

# Controls, line separators, overrides of the writing direction, and what XML or UTF-8 cannot hold.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
WITHHELD = "withheld"


def printable(text: str) -> str:
    """One line that cannot steer a terminal or break an SVG file."""
    return _UNSAFE.sub(lambda found: " " if found[0] in "\t\n\r" else "?", text)


def shortened(text: str, length: int) -> str:
    """Cut in the middle, since the labels of one variable's levels differ at the end."""
    if len(text) <= length:
        return text
    half = (length - 3) // 2
    return f"{text[:half]}...{text[-half:]}"


def shortened_apart(labels: Sequence[str], length: int) -> list[str]:
    """Labels that shortening would make alike stay whole."""
    meanings = Counter(shortened(label, length) for label in set(labels))
    return [short if meanings[short := shortened(label, length)] == 1 else label for label in labels]


def is_known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def number(value: float | None, decimals: int = 0) -> str:
    return f"{value:z,.{decimals}f}" if is_known(value) else ""


def count(value: float | None) -> str:
    """`min_cell` leaves no value where there was a small one."""
    return number(value) or WITHHELD


def ratio(value: float | None) -> str:
    """To three digits. One that is extreme, as with a weak instrument, has an exponent."""
    if value and not 1e-6 < abs(value) < 1e9 and math.isfinite(value):
        return f"{value:.2e}"
    return number(value, decimals_for(abs(value) / 10)) if value else number(value)


def exact(value: float) -> str:
    """A time or a shift, as the user gave it."""
    return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.7g}"


def percent(share: float | None, decimals: int = 1) -> str:
    return f"{share:z,.{decimals}%}" if is_known(share) else ""


def span(lower: str, upper: str) -> str:
    return f"{lower} to {upper}" if lower and upper else ""


def with_interval(estimate: str, lower: str, upper: str) -> str:
    return f"{estimate} ({interval})" if (interval := span(lower, upper)) else estimate


def p_value(value: float) -> str:
    if not is_known(value):
        return ""
    return "< 0.001" if value < 0.001 else f"{value:.{3 if value < 0.0995 else 2}f}"


def p_is(value: float) -> str:
    return f"p {shown}" if "<" in (shown := p_value(value)) else f"p = {shown}"


def capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def decimals_for(error: float) -> int:
    """Enough decimals to show two digits of an error."""
    return min(max(1 - math.floor(math.log10(error)), 0), 8) if 0 < error < math.inf else 0
