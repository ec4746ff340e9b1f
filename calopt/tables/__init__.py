"""The door: what users pass becomes arrays here, by name and as copies. Results leave as tables."""

from calopt.tables.columns import Categories, Column, Frame, Groups, Lazy, Names
from calopt.tables.display import Printable

__all__ = ["Categories", "Column", "Frame", "Groups", "Lazy", "Names", "Printable"]
