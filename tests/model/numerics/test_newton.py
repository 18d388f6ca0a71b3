"""The optimiser and its compiled solver, apart from any survival model."""

import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize

from frailmix.model.numerics.newton import Box, maximise


class Point(NamedTuple):
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


def test_bounded_quadratics_agree_with_scipy():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(40, 9, 5)), 3 * rng.normal(size=(40, 9))
    free = rng.random((40, 5)) < 0.8
    free[:, 0] = True

    def objective(x):
        rest = b - np.einsum("nik,nk->ni", a, x)
        return Point(-(rest**2).sum(axis=1) / 2, np.einsum("nik,ni->nk", a, rest), -a.transpose(0, 2, 1) @ a)

    found = maximise(objective, np.zeros((40, 5)), Box(-np.ones(5), np.ones(5), np.full(5, np.inf)), free, 1e-12)
    assert found.converged.all()
    assert (np.abs(found.parameters) == 1).any()
    assert not found.parameters[~free].any()
    for n, chosen in enumerate(free):
        expected = optimize.lsq_linear(a[n][:, chosen], b[n], (-1, 1), method="bvls").x
        assert found.parameters[n, chosen] == pytest.approx(expected, abs=1e-6)


def test_a_wrongly_curved_start_still_climbs():
    def objective(x):
        return Point(np.cos(x).sum(axis=1), -np.sin(x), -np.cos(x)[:, :, None] * np.eye(2))

    box = Box(np.full(2, -3.1), np.full(2, 3.1), np.ones(2))
    found = maximise(objective, np.array([[3.0, 0.2], [0.3, -0.1]]), box, np.ones((2, 2), dtype=bool), 1e-14)
    assert found.parameters == pytest.approx(np.zeros((2, 2)), abs=1e-6)


@pytest.mark.slow
def test_code_compiles_where_it_cannot_be_cached():
    """Numba's only place for a cache is then one that the user names, and none is named."""
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    code = (
        "import numpy as np; from frailmix.model.mixture.families.laws import LAWS; "
        "print(LAWS['gamma'].terms(np.array([[3]]), np.array([[1.0]]), np.array([[0.5]])).ds.item())"
    )
    # The posterior is gamma with shape 2 + 3 and rate 2 + 1.
    assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) == pytest.approx(-5 / 3)
