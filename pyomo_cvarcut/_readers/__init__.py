"""Reads files and loss tables as scenarios. Knows nothing of Pyomo.

``formats`` opens a file as a ``Source``, whose header and first rows tell a reader
(``wide`` or ``long``) what the columns are. The source then loads a ``Table``, which
turns columns into numbers or labels and says where a cell is at fault. For a long
table, ``assembly`` then finds the years, and checks which rows may be summed.
"""

from pyomo_cvarcut._readers.long import read_loss_table
from pyomo_cvarcut._readers.loss_table import LossTable
from pyomo_cvarcut._readers.wide import read_scenarios

__all__ = ["LossTable", "read_loss_table", "read_scenarios"]
