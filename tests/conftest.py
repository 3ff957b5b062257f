from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """Other people's data, which sits beside the checkout and is never part of it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data sets are not in ../shared/data")
    return folder
