"""What keeps a fractional hot deck from setting every donor against every row.

Both devices work in steps of an eighth of the model's standard deviation, over which a density is smooth.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Table, diagonal_table
from calopt.models.families import GAUSSIAN, Family

# Up to so many pairs of a donor and a row, each pair is worked out.
_FEW_PAIRS = 4_000_000

_STEPS_IN_AN_SD = 8

# The nodes around a value, counted from the one below it.
_AROUND = np.arange(-3, 5)


def nodes_for(family: Family, y: Floats, dispersion: Floats) -> tuple[Floats, Table]:
    """Values at which to take a smooth function of y; and y × those, which interpolates it."""
    if len(y) ** 2 <= _FEW_PAIRS:
        return y, diagonal_table(np.ones(len(y)))
    nodes, places = np.unique(y, return_inverse=True)
    shares, spacing = np.ones((len(y), 1)), np.sqrt(dispersion.min()) / _STEPS_IN_AN_SD
    if family is GAUSSIAN and np.ptp(y) < 1e9 * spacing:
        below, rest = np.divmod((y - y.min()) / spacing, 1)
        grid, around = np.unique(below[:, None] + _AROUND, return_inverse=True)
        if len(grid) < len(nodes):
            nodes, places, shares = y.min() + spacing * grid, around, _lagrange(rest)
    starts = np.arange(len(y) + 1) * shares.shape[1]
    return nodes, sparse.csr_array((shares.ravel(), places.ravel(), starts), (len(y), len(nodes)))


def _lagrange(x: Floats) -> Floats:
    """The weights of the nodes in the polynomial through them, at each x from 0 to 1."""
    shares = np.ones((len(x), len(_AROUND)))
    for k, node in enumerate(_AROUND):
        for other in np.delete(_AROUND, k):
            shares[:, k] *= (x - other) / (node - other)
    return shares


def leaders_of(family: Family, eta: Floats, dispersion: Floats, donors: int) -> Ints:
    """For each recipient, the first with much the same distribution, from which its donors are drawn."""
    if len(eta) * donors <= _FEW_PAIRS:
        return np.arange(len(eta))
    widths = np.floor(np.log(dispersion) * _STEPS_IN_AN_SD / 2)
    sds = np.exp(widths / _STEPS_IN_AN_SD)
    # The root of a count has a standard deviation of a half.
    centres = eta / sds if family is GAUSSIAN else 2 * np.sqrt(family.mean(eta))
    keys = widths + 1j * np.floor(centres * _STEPS_IN_AN_SD)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return np.asarray(first[places])
