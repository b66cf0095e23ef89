"""Root finding on a shooting map, and the root's derivative. It knows residuals, not equations."""

from .root import with_derivative
from .rules import GlobalNewton, Newton, Rule, Secant, ShotByShot
from .search import BestShot, Tolerance, find_root
from .shots import Record, ShootingMap, Shot, Start
