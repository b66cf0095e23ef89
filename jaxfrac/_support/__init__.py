"""Arrays, loops, derivatives, statuses and compiled programs. It knows no equations.

Its modules have little to do with each other, so the layers above import from each by name.
"""
