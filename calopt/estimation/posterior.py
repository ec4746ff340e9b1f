"""Draws from a normal likelihood times any prior (book 14.6)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from calopt.convex.arrays import Floats
from calopt.errors import ConvergenceError, InputError
from calopt.wording import callers_code, check_count, check_seed

_ROUNDS, _TAILS = 40, 10


def normal_root(covariance: Floats) -> Floats:
    """L with LL′ = covariance, which has a column for each direction that varies."""
    units = np.sqrt(np.abs(covariance.diagonal()))
    safe = np.where(units > 0, units, 1)
    variances, axes = np.linalg.eigh(covariance / safe / safe[:, None])
    kept = variances > 1e-12
    return np.asarray(units[:, None] * axes[:, kept] * np.sqrt(variances[kept]))


def draws(
    values: Floats,
    covariance: Floats,
    labels: pd.Index,
    log_prior: Callable[[pd.DataFrame], ArrayLike] | None,
    count: int,
    seed: int,
) -> pd.DataFrame:
    """Draws for estimates with this covariance, a column for each."""
    rng = np.random.default_rng(check_seed(seed))
    root, count = normal_root(covariance), check_count("count", count)

    def frame(z: Floats) -> pd.DataFrame:
        return pd.DataFrame(values + z @ root.T, columns=labels)

    if log_prior is None or not root.size:
        return frame(rng.normal(size=(count, root.shape[1])))

    def checked(z: Floats) -> Floats:
        with np.errstate(all="ignore"), callers_code("`log_prior` must take a frame of draws."):
            logs = np.asarray(log_prior(frame(z)), dtype=float).ravel()
        if len(logs) != len(z) or not (logs < np.inf).all():
            raise InputError("`log_prior` must give one number, or −inf, for each row.")
        return logs

    return frame(sample(checked, root.shape[1], count, rng))


def sample(
    log_prior: Callable[[Floats], Floats], size: int, count: int, rng: np.random.Generator
) -> Floats:
    """Draws of z, whose density is proportional to the standard normal one times the prior.

    They are resampled from Student's t, which is moved and shaped until it holds twice the
    information of `count` independent draws.
    """
    centre, root, many = np.zeros(size), np.eye(size), max(10 * count, 2000 * size)
    for _ in range(_ROUNDS):
        t = rng.normal(size=(many, size)) / np.sqrt(rng.chisquare(_TAILS, (many, 1)) / _TAILS)
        z = centre + t @ root.T
        logs = log_prior(z) - (z * z).sum(axis=1) / 2
        logs += (_TAILS + size) / 2 * np.log1p((t * t).sum(axis=1) / _TAILS)
        if np.isneginf(logs).all():
            raise InputError("The prior is zero wherever the estimates could be. Widen it.")
        shares = special.softmax(logs)
        if shares @ shares < 1 / (2 * count):
            return np.asarray(z[rng.choice(many, count, p=shares)])
        for power in 0.5 ** np.arange(60):  # tempered, until enough draws give the next shape
            shares = special.softmax(logs * power)
            if shares @ shares < 100 / many:
                break
        centre = shares @ z
        spread = (z - centre).T * shares @ (z - centre)
        root = np.linalg.cholesky(spread + 1e-4 * root @ root.T)
    raise ConvergenceError(
        "The posterior is too far from normal to be sampled. Use a smoother prior, or fewer estimates."
    )
