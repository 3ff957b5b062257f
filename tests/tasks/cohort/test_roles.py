import numpy as np
import pytest
from support.cohorts import OPTIONS, clean, prepare, refusal, rows_of

from ivsurv.tasks.options import parse_options
from ivsurv.tasks.options.roles import ROLES
from ivsurv.tasks.stages.partitions import records_of
from ivsurv.tasks.stages.planning import settings_from

DECLARED_NUMBERS = [name for name, role in ROLES.items() if role.holds == "numbers" and role.stored_as]


@pytest.mark.parametrize("option", DECLARED_NUMBERS)
def test_a_declared_number_is_checked_and_stored(option):
    frame = clean().assign(extra=np.linspace(0.2, 0.8, 60))
    assert rows_of(prepare(frame, **{option: "extra"}))[ROLES[option].stored_as].equals(frame["extra"])
    frame.loc[3, "extra"] = -1
    assert f"`extra` (`{option}`) is" in refusal(frame, **{option: "extra"})


def test_a_column_with_no_field_of_its_own_reaches_the_records_by_name():
    frame = clean()
    frame["began"] = (frame["days"] / 2).where(frame["screened"] == 1)
    prepared = prepare(frame, treatment_time="began")
    settings = settings_from(parse_options(OPTIONS | {"treatment_time": "began"}), prepared)
    records = records_of(rows_of(prepared), settings)
    np.testing.assert_array_equal(records[10:20].optional["start"], frame["began"][10:20])
