"""From a table of rows to profiles, cells and cuts.

A `Design` reads the table and keeps two things: a `Layout`, which describes the lattices and is
saved with every result, and `Rows`, which ties each row to its cell.
"""

from .design import Design, layout_of, rows_of
from .layout import Layout
from .limits import MAX_CUTS
from .profiles import Profile
from .rows import Rows

__all__ = ["MAX_CUTS", "Design", "Layout", "Profile", "Rows", "layout_of", "rows_of"]
