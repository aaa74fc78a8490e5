"""A replicate in the model's own terms. docs/clusters.md describes it as a stored format."""

from typing import NamedTuple

import numpy as np

NONE = -1


class Snapshot(NamedTuple):
    """Between two steps. An array is None if the method or the model has no such thing."""

    time: float
    counts: np.ndarray
    next_id: int = 0
    # By particle or site, in order of id.
    id: np.ndarray | None = None
    species: np.ndarray | None = None
    position: np.ndarray | None = None  # not wrapped
    lag: np.ndarray | None = None  # the time of free diffusion that a position still lacks
    # By site, in order of id.
    state: np.ndarray | None = None
    partner: np.ndarray | None = None  # an id, or NONE
    rule: np.ndarray | None = None  # of its bond, or NONE
    molecule: np.ndarray | None = None  # the ids of the molecules; if None, they count up from 0
    next_molecule: int | None = None
    centres: np.ndarray | None = None  # of the regions that diffuse
    origins: np.ndarray | None = None  # for the MSD, by id
    events: np.ndarray | None = None  # of sites since the last sample, in `springs` and `ssa`
    # Of `springs` alone.
    crowders: np.ndarray | None = None  # their positions
    places_left: np.ndarray | None = None  # by species: how many of its `positions` are unused
    next_frame: float | None = None  # the time at which table `sites` is due
    # In `ode` and `ssa`: the counts between permeable surfaces, and parameters with a derivative.
    pools: np.ndarray | None = None
    memory: np.ndarray | None = None  # of the step of second order. It is never stored
