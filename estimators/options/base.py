"""What the groups of options have in common."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict


def as_list(value: Any) -> Any:
    """Read `"a,b"`, a lone value or any iterable as a list, so that flags, TOML and Python agree."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, Mapping):
        return list(value)
    return value if value is None else [value]


Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]


@dataclass(frozen=True)
class ColumnRole:
    """Declares, in an option's annotation, that the option names a column, and how that column is read.

    A column that is `stored_as` something is checked, coded, and handed to the statistics under that name.
    """

    # A "time" is a time since entry, or a date. "Codes" only say which subjects belong together. The options
    # decide what the event, the instrument and the treatment hold.
    holds: Literal["numbers", "dates", "times", "codes", "as the options say"]
    stored_as: str | None = None
    may_be_blank: bool = False
    # What it tells of the time after entry. Neither adjusting for it nor selecting on it is then safe.
    describes: Literal["outcome", "treatment"] | None = None
    # What is wrong with the numbers that cannot be used, and a function that flags them.
    unusable: tuple[str, Callable[[Any], Any]] | None = None


class OptionGroup(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
