"""The constraint matrix: how it is stored, its three products, and its independent columns."""

from calopt.convex.matrix.basis import Basis
from calopt.convex.matrix.blocks import Block, Coded, Stored, without_zeros
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix
from calopt.convex.matrix.factor import Factor, Refactoring

__all__ = [
    "Basis",
    "Block",
    "Coded",
    "ConstraintMatrix",
    "Factor",
    "Refactoring",
    "Stored",
    "without_zeros",
]
