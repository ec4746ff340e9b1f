"""Distributions whose log density is (yη − b(η))/φ + c(y, φ), for a linear predictor η."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from calopt.convex.arrays import Floats, PerRow
from calopt.errors import InputError
from calopt.wording import check_choice

# So many evenly spaced nodes reach so many standard deviations to each side.
NODES, _REACH = 41, 8

# This rule integrates a logistic curve to 1e-9 if its logit rises by 1 over a standard deviation, and
# to 1e-5 if by 2.
_POINTS, _MASSES = np.polynomial.hermite_e.hermegauss(20)


class Family(ABC):
    """One distribution. Arguments broadcast, and the dispersion φ is 1 unless it is `dispersed`."""

    name: str
    low, high = -math.inf, math.inf
    dispersed = False

    @abstractmethod
    def cumulant(self, eta: Floats) -> Floats:
        """b(η)."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """b′(η)."""

    @abstractmethod
    def variance(self, eta: Floats) -> Floats:
        """b″(η), the variance over φ."""

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        """log f(y)."""

    @abstractmethod
    def quantile(self, u: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        """The value below which the share u lies."""

    @abstractmethod
    def nodes(self, eta: Floats, dispersion: PerRow, phase: PerRow = 0.0) -> Floats:
        """For a column of η, a row of evenly spaced values that cover the distribution.

        `phase` moves them by that share of their spacing, where they can be moved.
        """

    def residual(self, y: Floats, eta: Floats) -> Floats:
        """y − b′(η)."""
        return y - self.mean(eta)

    def masses(self, nodes: Floats, eta: Floats, dispersion: PerRow, tilt: PerRow = 0.0) -> Floats:
        """The share of each node in the density that is proportional to f(y)·exp(tilt)."""
        return np.asarray(special.softmax(self.log_density(nodes, eta, dispersion) + tilt, axis=-1))

    def quadrature(self, eta: Floats, dispersion: PerRow) -> tuple[Floats, Floats]:
        """Nodes and masses for the expectation of a smooth function."""
        nodes = self.nodes(eta, dispersion)
        return nodes, self.masses(nodes, eta, dispersion)


class _Gaussian(Family):
    name, dispersed = "gaussian", True

    def cumulant(self, eta: Floats) -> Floats:
        return eta * eta / 2

    def mean(self, eta: Floats) -> Floats:
        return eta

    def variance(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def log_density(self, y: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        return np.asarray(-((y - eta) ** 2 / dispersion + np.log(2 * np.pi * dispersion)) / 2)

    def quantile(self, u: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        return np.asarray(eta + np.sqrt(dispersion) * special.ndtri(u))

    def nodes(self, eta: Floats, dispersion: PerRow, phase: PerRow = 0.0) -> Floats:
        z = (np.arange(NODES) + phase) * (2 * _REACH / (NODES - 1)) - _REACH
        return np.asarray(eta + np.sqrt(dispersion) * z)

    def quadrature(self, eta: Floats, dispersion: PerRow) -> tuple[Floats, Floats]:
        return eta + np.sqrt(dispersion) * _POINTS, _MASSES / _MASSES.sum()


class _Binomial(Family):
    name, low, high = "binomial", 0, 1

    def cumulant(self, eta: Floats) -> Floats:
        return np.logaddexp(0, eta)

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(special.expit(eta))

    def variance(self, eta: Floats) -> Floats:
        return np.asarray(special.expit(eta) * special.expit(-eta))

    def log_density(self, y: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        return y * eta - self.cumulant(eta)

    def residual(self, y: Floats, eta: Floats) -> Floats:
        # A mean that rounds to 1 would pass for an exact fit, and hide a separation.
        return y * self.mean(-eta) - (1 - y) * self.mean(eta)

    def quantile(self, u: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        return (u > self.mean(-eta)).astype(float)

    def nodes(self, eta: Floats, dispersion: PerRow, phase: PerRow = 0.0) -> Floats:
        return np.zeros_like(eta) + np.arange(2)

    def quadrature(self, eta: Floats, dispersion: PerRow) -> tuple[Floats, Floats]:
        return self.nodes(eta, dispersion), special.expit(eta * np.array([-1, 1]))


class _Poisson(Family):
    name, low = "poisson", 0

    def cumulant(self, eta: Floats) -> Floats:
        return np.exp(eta)

    mean = variance = cumulant

    def log_density(self, y: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        return np.asarray(y * eta - np.exp(eta) - special.gammaln(y + 1))

    def quantile(self, u: Floats, eta: Floats, dispersion: PerRow) -> Floats:
        from scipy import stats  # slow to import

        return np.asarray(stats.poisson.ppf(u, np.exp(eta)))

    def nodes(self, eta: Floats, dispersion: PerRow, phase: PerRow = 0.0) -> Floats:
        mean = np.exp(eta)
        reach = _REACH * np.sqrt(mean)
        first = np.floor(np.maximum(mean - reach, 0))
        spacing = np.ceil((mean + reach + 6 - first) / NODES)
        return np.asarray(first + np.floor(phase * spacing) + spacing * np.arange(NODES))


GAUSSIAN, BINOMIAL, POISSON = _Gaussian(), _Binomial(), _Poisson()


def family_named(name: str) -> Family:
    """The family for the option `family`."""
    known = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}
    if isinstance(name, str) and name == "normal":  # by its spelling, the hint would be "binomial"
        raise InputError('The normal distribution is family="gaussian".')
    check_choice("family", name, known)
    return known[name]
