"""States beyond those that a run has seen, with generous weights, on which to try a fit.

They lie on rays from the mean through the corners of the run's states. The weight outside the hull
of a sample is about that of its corners (Efron), and along a ray it falls as the rates imply.
"""

from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints

_RAYS, _STRETCHES = 96, np.array([1, 1.15, 1.35, 1.6, 2, 2.6, 4])
_TRUSTED = 0.7
"""The share of the fall in ln(weight) that counts, since a straight ray is not the best path."""


def probes(
    model: Any, states: Ints, weights: Floats, unseen: float, decay_rate: float
) -> tuple[Ints, Floats]:
    """The states and their weights. `unseen` is the weight of one independent sample."""
    centre, random = weights @ states, np.random.default_rng(0)
    away, logs = states - centre, np.log1p(states)
    variances, axes = np.linalg.eigh((away.T * weights) @ away)
    whitening = axes[:, (varies := variances > 1e-9 * variances[-1])] / np.sqrt(variances[varies])
    # Logarithms spread out the states near 0, among which a straight edge has few corners.
    views = away @ whitening, logs / (logs.std(axis=0) + 1e-9)
    along = np.vstack([random.normal(size=(_RAYS // 4, x.shape[1])) @ x.T for x in views])
    along[:4] = model.population(states)  # in which the basis has its highest degrees
    corners = np.append(along.argmax(axis=1), along.argmin(axis=1))
    wanted = _STRETCHES ** random.uniform(0.5, 1.2, (_RAYS, 1))
    found, stretches = _on_rays(model, centre, away[corners], wanted)

    # The flows in and out are those of a birth-death chain along the ray's normal.
    jumps, rates = model.channels(found.reshape(-1, len(centre)))
    rates, steps = rates.reshape(_RAYS, -1, len(jumps)), jumps @ whitening
    gains, squares = views[0][corners] @ steps.T, (views[0][corners] ** 2).sum(axis=1)[:, None]
    outward, inward, noise = (
        np.einsum("rsc,rc->rs", rates, x) for x in (gains.clip(0), (-gains).clip(0), gains**2)
    )
    per_step = (inward + outward) / noise
    slopes = np.nan_to_num(np.log(inward / outward) * per_step)
    # Weight gathers, against any flow, at an end where the process may outlast the run's states.
    slopes *= ((np.sqrt(inward) - np.sqrt(outward)) ** 2 * per_step >= decay_rate)[:, -1:]
    # Where the drift mostly goes round, one ray's flows say little, and the tail is exponential.
    across = (((rates @ steps) ** 2).sum(axis=2) * squares - (inward - outward) ** 2).clip(0)
    least = np.nan_to_num(across / (across + (noise * stretches / 2) ** 2))
    slopes = slopes.clip(least, 4 * stretches)
    falls = np.cumsum(
        np.diff(stretches).clip(0) * squares * (slopes[:, 1:] + slopes[:, :-1]) / 2, 1
    )

    repeats = np.bincount(corners)[corners]
    shares = np.maximum(weights[corners], unseen / (1 / repeats).sum() ** 0.75) / repeats / 2
    is_new = (found[:, 1:] != found[:, :-1]).any(axis=2)
    return found[:, 1:][is_new], (shares[:, None] * np.exp(-_TRUSTED * falls))[is_new]


def _on_rays(model: Any, centre: Floats, rays: Floats, wanted: Floats) -> tuple[Ints, Floats]:
    """The states at `wanted[ray, probe]` times each ray, and the stretches that they have.

    A ray ends at the edge of the living states, which bisection finds. The rates change most there.
    """

    def moved(rays: Floats, stretches: Floats) -> tuple[Ints, Any]:
        there = np.maximum(np.rint(centre + stretches[:, None] * rays), 0).astype(np.int64)
        return there, model.is_sound(there) & ~model.is_absorbing(there)

    rays, stretches = rays.repeat(wanted.shape[1], axis=0), wanted.flatten()
    found, is_alive = moved(rays, stretches)
    rays, step = rays[~is_alive], (stretches[~is_alive] - 1) / 2
    reached = np.ones(len(rays))
    while np.abs(step[:, None] * rays).max(initial=0) > 0.05:
        reached, step = reached + step * moved(rays, reached + step)[1], step / 2
    found[~is_alive], stretches[~is_alive] = moved(rays, reached)[0], reached
    return found.reshape(*wanted.shape, -1), stretches.reshape(wanted.shape)
