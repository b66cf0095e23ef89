"""Solve a panel of a large system without its matrix, which would have (nodes * components)^2
entries.

The equations are iterated with products of the true df/dy. `splitting` preconditions them with
solves of the state's size.
"""

from .block import LargeBlock, make_block
from .patterns import LARGEST_SMALL, coupling_for, missed_entry
from .stiffness import probe_stiffness, signs
