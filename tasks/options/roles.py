"""The roles that a column can have, gathered from the options that declare them."""

from collections.abc import Callable

from ivsurv.estimators.options.base import ColumnRole
from ivsurv.estimators.options.method import MethodOptions

from .cohort import CohortOptions

# By the name of the option. The frame's columns, and so the hash of the input, follow this order.
ROLES: dict[str, ColumnRole] = {
    name: role
    for group in (CohortOptions, MethodOptions)
    for name, field in group.model_fields.items()
    for role in field.metadata
    if isinstance(role, ColumnRole)
}


def options_where(applies: Callable[[ColumnRole], bool]) -> tuple[str, ...]:
    return tuple(name for name, role in ROLES.items() if applies(role))


OUTCOMES = options_where(lambda role: role.describes == "outcome")
DATES = options_where(lambda role: role.holds == "dates")
TIMES = options_where(lambda role: role.holds == "times")
