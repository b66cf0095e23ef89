"""The paper's method: a convolution quadrature on equal steps, in a scan with an FFT history.

Read `bdf2` and `lubich` for the weights, `history` for the scan, and `marching` for one leaf of it.
Proportional secting, which serves every method, is in `_shooting/scalar.py`.
"""

from .abm import ABM
from .bdf2 import BDF2, DEFAULT_METHOD
from .trapezoid import Trapezoid
