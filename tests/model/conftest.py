import polars as pl
import pytest
from real_data import PACKAGED


@pytest.fixture
def real_table(request):
    """Read a real table by its name in tests/reference. A test skips if it needs public data that are absent."""

    def read(name):
        if name in PACKAGED:
            return PACKAGED[name]()
        if name == "ist_italy":
            return read("ist").filter(country="ITAL")
        return pl.read_csv(request.getfixturevalue("public_data") / "survival" / f"{name}.csv")

    return read
