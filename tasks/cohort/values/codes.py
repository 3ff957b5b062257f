"""The numbers that registries and questionnaires write in place of a value that is unknown."""

import re
from collections.abc import Collection

from .cells import CellValue, show

_CODE = re.compile(r"-?(9+[78]?|88+|77+)(\.9+)?")


def looks_like_a_code(number: float) -> bool:
    """Whether it is a number such as 9, 98, 888 or -999.9."""
    return bool(_CODE.fullmatch(show(number)))


def codes_for_unknown(codes: Collection[CellValue]) -> list[float]:
    """Return those that are negative or such as 9, if an ordinary code stands beside them."""
    numbers = [code for code in codes if not isinstance(code, str)]
    has_ordinary = any(0 <= number < 8 for number in numbers)
    return [number for number in numbers if has_ordinary and (number < 0 or looks_like_a_code(number))]
