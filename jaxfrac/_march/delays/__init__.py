"""Delays: f reads earlier values of y, and a singularity of y returns after each delay."""
