"""One partition's part of a calibration: what runs on a worker."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing import methods
from calopt.calibration.posing.bounds import Bounds
from calopt.calibration.posing.entropies import choose_entropy
from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats, Mask, Table, divide
from calopt.convex.matrix.blocks import Block, Coded
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix
from calopt.convex.program import Program, flexibility, made_finite, ratios_at
from calopt.convex.reductions import close_zero_targets
from calopt.design.description import Description
from calopt.distributed.variance import read_weights
from calopt.tables import columns
from calopt.targets.coding import Coder
from calopt.targets.margin import Margin


class Piece:
    """A partition as a program, stored with narrow codes, and its input weights d."""

    def __init__(self, program: Program, d: Floats, bounds: Bounds, notes: list[str]) -> None:
        self._program, self.d, self.bounds = _recoded(program, np.min_scalar_type), d, bounds
        self.notes = frozenset(notes)

    @property
    def program(self) -> Program:
        return _recoded(self._program, lambda _: np.intp)

    def __sizeof__(self) -> int:
        """Dask reads this to decide what to keep in memory."""
        holders = (self, self._program, *self._program.matrix.blocks)
        arrays = {
            id(x): x for each in holders for x in vars(each).values() if isinstance(x, np.ndarray)
        }
        return sum(array.nbytes for array in arrays.values())


def _recoded(program: Program, kind: Callable[[int], Any]) -> Program:
    blocks = tuple(
        replace(block, codes=block.codes.astype(kind(block.cells)))
        if isinstance(block, Coded)
        else block
        for block in program.matrix.blocks
    )
    return replace(program, matrix=replace(program.matrix, blocks=blocks))


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a partition becomes a piece. `margins` are totals; for "gec" the last is the debiasing one."""

    description: Description
    margins: tuple[Margin, ...]
    options: Options

    def piece(self, frame: pd.DataFrame) -> Piece | None:
        """None if no row has a weight."""
        options = self.options
        if not len(frame) or not (d := read_weights(self.description, frame)).any():
            return None
        live = None if d.all() else d > 0
        assert not isinstance(options.ratio_bounds, str)
        bounds = Bounds.read(frame, options.ratio_bounds, options.weight_bounds, live)
        entropy = choose_entropy(options.entropy, options.method, bounds, d)
        rows = methods.Rows.of(methods.Start(frame, d, None), entropy, options.method, bounds)
        v, coder = methods.read_scale(frame, options.scale, live), Coder(frame, live)
        debiased = options.method == "gec"
        parts: list[Block | Floats] = [
            coder.code(m)[1] for m in self.margins[: len(self.margins) - debiased]
        ]
        if debiased:
            parts.append(methods.debiasing_column(frame, d, entropy, v))
        low, high = (
            np.concatenate([getattr(m, end) for m in self.margins]) for end in ("low", "high")
        )
        program = Program(
            entropy, ConstraintMatrix.of(parts), rows.base, rows.offset, v, rows.lower, rows.upper,
            low, high, np.zeros(len(low)), np.ones(len(low)),
        )  # fmt: skip
        # Only a count is sure to have one sign in the other partitions too.
        amounts = np.concatenate(
            [np.full(len(m.low), m.amount is not None, float) for m in self.margins]
        )
        upper = close_zero_targets(replace(program, softness=amounts))[0].upper
        return Piece(replace(program, upper=upper), d, bounds, coder.notes)

    def first_row(self, frame: pd.DataFrame) -> Program | None:
        """A program of one row, which shows the shape of all."""
        live = frame[read_weights(self.description, frame) > 0] if len(frame) else frame
        piece = self.piece(live.iloc[:1])
        return None if piece is None else piece.program

    def weight_sum(self, frame: pd.DataFrame) -> float:
        return float(read_weights(self.description, frame).sum()) if len(frame) else 0.0


def notes(piece: Piece | None) -> frozenset[str] | None:
    """What was assumed in reading its labels."""
    return None if piece is None else piece.notes


def before(piece: Piece | None) -> tuple[Floats, Floats, int] | None:
    """X′d, |X|′d and the number of live rows."""
    if piece is None:
        return None
    matrix = piece.program.matrix
    totals = matrix.totals(piece.d)
    return totals, matrix.absolute_totals(piece.d, totals), int(np.count_nonzero(piece.d))


@dataclass(frozen=True, eq=False)
class Solver:
    """Opens pieces as the solver sees them, and gives what follows from its multipliers.

    Attributes:
        sizes: Those of the targets.
        offset: The o of the recentred program, if it is one number.
    """

    sizes: Floats
    offset: float | None
    multipliers: Floats
    fitted: bool

    def program(self, piece: Piece) -> Program:
        program = replace(piece.program, sizes=self.sizes)
        return program if self.offset is None else replace(program, offset=self.offset)

    def measure(self, measure: Callable[[Program], Any], piece: Piece | None) -> Any:
        return None if piece is None else measure(self.program(piece))

    def _solved(self, piece: Piece) -> tuple[Program, Floats]:
        program = self.program(piece)
        return program, piece.bounds.enforce(program.weights(self.multipliers), piece.d)

    def weights(self, recipe: Recipe, frame: pd.DataFrame) -> pd.Series[float]:
        piece = recipe.piece(frame)
        w = np.zeros(len(frame)) if piece is None else self._solved(piece)[1]
        return pd.Series(w, index=frame.index, name="weight")

    def check(self, tol: float, piece: Piece | None) -> tuple[Floats, Floats] | None:
        """X′w of the final weights; then Σw, Σw², the rows at each bound and below zero, and Σw²/h."""
        if piece is None:
            return None
        program, w = self._solved(piece)
        h = flexibility(program, made_finite(program, divide(w, program.base)), at_bounds=True)
        held = piece.bounds.reached(w, piece.d, tol)
        return program.matrix.totals(w), np.array(
            [w.sum(), w @ w, *held, np.sum(w < 0), divide(w * w, h).sum()]
        )

    def moments(
        self, recipe: Recipe, outcome: Hashable, frame: pd.DataFrame
    ) -> tuple[Floats, Floats, Floats, Table] | None:
        """Σwy and Σw; and X′Hy, X′h and X′HX for the regression of the variance."""
        if (piece := recipe.piece(frame)) is None:
            return None
        program, w = self._solved(piece)
        y, matrix = _outcome(frame, outcome, piece.d > 0), program.matrix
        if self.fitted:
            h = flexibility(program, ratios_at(program, self.multipliers))
        else:
            h = flexibility(program, divide(piece.d, program.base), at_bounds=True)
        return np.array([w @ y, w.sum()]), matrix.totals(h * y), matrix.totals(h), matrix.gram(h)

    def influence(self, recipe: Recipe, line: Residual, frame: pd.DataFrame) -> Floats:
        if (piece := recipe.piece(frame)) is None:
            return np.zeros(len(frame))
        program, w = self._solved(piece)
        y = (_outcome(frame, line.outcome, piece.d > 0) - line.centre) / line.divisor
        return w * (y - program.matrix.dot(line.coefficients)) + piece.d * line.slope


@dataclass(frozen=True, eq=False)
class Residual:
    """The influence value w·((y − centre)/divisor − x′coefficients) + d·slope."""

    outcome: Hashable
    centre: float
    divisor: float
    coefficients: Floats
    slope: float


def _outcome(frame: pd.DataFrame, name: Hashable, live: Mask) -> Floats:
    return columns.numbers(frame, name, "the estimate", live)
