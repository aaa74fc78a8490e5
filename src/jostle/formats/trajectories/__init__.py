"""Trajectories for other programs. Each module has a `write(trajectory, path)`."""

FORMATS = ("gsd", "xyz", "simularium")
