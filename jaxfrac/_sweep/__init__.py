"""Batches in chunks, over cores, devices and machines.

It maps any function, and knows nothing of equations.
"""

from .chunks import sweep
from .comparison import RuleComparison, compare_rules
