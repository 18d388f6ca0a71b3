"""Hospital frailties of one cluster, with θ and the cluster's baseline level integrated out.

The priors are flat on √θ and on c, the log of a factor on the whole baseline. Hospital j then contributes
∫ exp(d_j (c + y) − s_j exp(c + y)) dP_θ(y), with y = log m. On a grid of c, y and θ that is a matrix product.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ...numerics.arrays import Array
from ..families.laws.base import CENTRES, EDGES, Law

_POINTS = 32
_NEGLIGIBLE = 12.0  # in log posterior density
_MAX_THETA = 9.0  # with few hospitals, the flat prior needs an upper limit
_CHUNK = 8
_KEPT = 256


def quantiles(masses: Array, probabilities: Array) -> Array:
    """Return quantiles of m, with shape (hospitals, probabilities), from the masses of the bins of log m."""
    cumulative = np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.exp([np.interp(probabilities, row, EDGES) for row in cumulative])


def above_one(masses: Array) -> Array:
    return masses[:, CENTRES > 0].sum(axis=1).clip(0, 1)


def integrate(law: Law, deaths: Array, exposure: Array) -> Array:
    """Return each hospital's probability of each bin of log m. The counts have a row for each partition to average."""
    levels, priors = _grid(law, deaths.mean(axis=0), exposure.mean(axis=0))
    # Bins that no plausible θ gives any weight are left out of the work.
    used = np.flatnonzero(priors.max(axis=0) > 1e-40)
    used = slice(used[0], used[-1] + 1)
    priors, frailty = priors[:, used], np.zeros((deaths.shape[1], len(CENTRES)))
    for d, s in zip(deaths, exposure, strict=True):
        # With few hospitals, their likelihoods are kept for the second pass.
        kept = list(_likelihoods(d, s, levels, used)) if len(d) <= _KEPT else None
        log_density, evidence = _log_density(kept or _likelihoods(d, s, levels, used), priors)
        weights = np.exp(log_density - log_density.max()) * np.gradient(levels)[:, None]
        weights /= weights.sum() * len(deaths)
        for part, likelihood, _ in kept or _likelihoods(d, s, levels, used):
            joint = likelihood * ((weights / evidence[part]).reshape(-1, _POINTS) @ priors).reshape(likelihood.shape)
            frailty[part, used] += joint.sum(axis=1)
    return frailty


def _grid(law: Law, deaths: Array, exposure: Array) -> tuple[Array, Array]:
    """Find the posterior in a coarse pass. Return levels that cover it evenly, and the prior masses at each θ."""
    narrowest = 1 / np.sqrt(deaths.sum())
    levels = _stretched(-8, 8, narrowest)
    roots, priors = _coarse_priors(law)
    log_density, _ = _log_density(_likelihoods(deaths, exposure, levels, slice(None)), priors)
    near = log_density > log_density.max() - _NEGLIGIBLE
    (first, last), (least, most) = _span(levels, near.any(axis=1)), _span(roots, near.any(axis=0))
    levels = _stretched(first, last, max(narrowest, (last - first) / 30))
    return levels, _priors(law, least + (most - least) * (np.arange(_POINTS) + 0.5) / _POINTS)


@lru_cache(8)
def _coarse_priors(law: Law) -> tuple[Array, Array]:
    """Return values of √θ over its whole range, and the prior masses at each."""
    roots = np.concatenate([[0], np.geomspace(0.01, np.sqrt(min(law.max_theta, _MAX_THETA)), _POINTS - 1)])
    return roots, _priors(law, roots)


def _stretched(first: float, last: float, scale: float) -> Array:
    """Return points that are closest together near the fitted level, which is 0."""
    return scale * np.sinh(np.linspace(np.arcsinh(first / scale), np.arcsinh(last / scale), _POINTS))


def _span(points: Array, chosen: Array) -> tuple[float, float]:
    index = np.flatnonzero(chosen)
    return float(points[max(index[0] - 1, 0)]), float(points[min(index[-1] + 1, len(points) - 1)])


def _priors(law: Law, roots: Array) -> Array:
    return np.array([law.masses(root**2) for root in roots]).clip(1e-150)


def _likelihoods(deaths: Array, exposure: Array, levels: Array, bins: slice) -> Iterator[tuple[slice, Array, Array]]:
    """Yield a few hospitals at a time, with their likelihoods divided by the peak, and the log of that peak."""
    total = levels[:, None] + CENTRES[bins]
    terms, counts = np.array([total, -np.exp(total)]).reshape(2, -1), np.column_stack([deaths, exposure])
    for start in range(0, len(deaths), _CHUNK):
        part = slice(start, start + _CHUNK)
        log = (counts[part] @ terms).reshape(-1, *total.shape)
        peak = log.max(axis=2, keepdims=True)
        log -= peak
        # The floor keeps products clear of denormal numbers, which are very slow.
        yield part, np.exp(np.maximum(log, -300, out=log), out=log), peak


def _log_density(likelihoods: Iterable[tuple[slice, Array, Array]], priors: Array) -> tuple[Array, Array]:
    """Return the log posterior density at each level and θ, and each hospital's factor in it, divided by its peak."""
    shares, peaks = [], 0.0
    for _, likelihood, peak in likelihoods:
        shares.append((likelihood.reshape(-1, priors.shape[1]) @ priors.T).reshape(len(likelihood), -1, len(priors)))
        peaks = peaks + peak.sum(axis=0)
    evidence = np.concatenate(shares)
    return np.log(evidence).sum(axis=0) + peaks, evidence
