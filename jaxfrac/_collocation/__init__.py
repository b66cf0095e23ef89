"""`Collocation`: fixed panels over a history of exponentials."""

from .method import Collocation
