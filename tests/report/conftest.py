from unittest import mock

import polars as pl
import pytest

from frailmix.validation.plausibility import Plausibility


@pytest.fixture(scope="module", autouse=True)
def without_plausibility_checks():
    """Great Expectations takes seconds to start. The runs in tests/flows go through it."""
    schema = {"rule": str, "column": str, "lower": float, "upper": float, "observed": float, "success": bool}
    nothing = Plausibility([], pl.DataFrame(schema=schema), {}, {})
    with mock.patch("frailmix.flows.stages.validate_cohort.assess", return_value=nothing):
        yield
