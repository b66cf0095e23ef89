"""Fractional derivatives and integrals of a function or of samples."""

from .entry import derivative, integral
