"""A replicate in the model's own terms. docs/clusters.md describes it as a stored format."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jostle.errors import RunError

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
    # By site. Sites have the lowest ids.
    state: np.ndarray | None = None
    partner: np.ndarray | None = None  # an id, or NONE
    rule: np.ndarray | None = None  # of its bond, or NONE
    centres: np.ndarray | None = None  # of the regions that diffuse
    origins: np.ndarray | None = None  # for the MSD, by id
    # Of `springs` alone.
    events: np.ndarray | None = None  # since the last sample
    places_left: np.ndarray | None = None  # by species: how many of its `positions` are unused
    next_frame: float | None = None  # the time at which table `sites` is due


def copy_rules(sites: np.ndarray, rule: np.ndarray, bonds: np.ndarray, keys: Iterable[str]) -> None:
    """Give each bound site some fields of its rule, from a table of rules by two states.

    The states do not tell the rule, since a bond outlasts a change to states that have none.
    """
    numbers, first = np.unique(bonds["rule"], return_index=True)
    if not np.isin(rule[rule != NONE], numbers).all():
        raise RunError("its checkpoint has a bond under a rule that this build never applies")
    entries = bonds.ravel()[first[np.searchsorted(numbers, rule[rule != NONE])]]
    for key in keys:
        sites[key][rule != NONE] = entries[key]
