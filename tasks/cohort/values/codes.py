"""The numbers that registries and questionnaires write in place of a value that is unknown."""

import re
from collections.abc import Collection

from .cells import Key, show

_CODE = re.compile(r"-?(9+[78]?|88+|77+)(\.9+)?")


def looks_like_a_code(number: float) -> bool:
    """Whether it is a number such as 9, 98, 888 or -999.9."""
    return bool(_CODE.fullmatch(show(number)))


def has_code_for_unknown(codes: Collection[Key]) -> bool:
    """Whether an ordinary code stands beside one that is negative, or is such as 9."""
    numbers = [code for code in codes if not isinstance(code, str)]
    has_ordinary = any(0 <= number < 8 for number in numbers)
    return any(number < 0 or (has_ordinary and looks_like_a_code(number)) for number in numbers)
