"""The steps behind a design, and the variance that goes back through them."""

from calopt.variance.influence import Influence, Term
from calopt.variance.replication.replays import Replication
from calopt.variance.steps import Draw, Step, Weights, draw_of

__all__ = ["Draw", "Influence", "Replication", "Step", "Term", "Weights", "draw_of"]
