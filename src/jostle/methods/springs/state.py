"""The arrays that the kernels of `springs` work on.

A *body* is what the neighbour search sees of a site: its type, between one pair of walls.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.sites import Tallies
from jostle.kernels.runtime.vector import Array

CACHED_SITES = 10_000  # a larger system outgrows the cache
LANES = 32  # sites that LLVM's vector loops take in one turn

LINK = np.dtype([("first", np.uint32), ("second", np.uint32), ("length", np.float32)])
SPRING = np.dtype(
    [
        *LINK.descr,
        # `second`; or if that is another thread's, `first` again, with no mobility.
        ("answering", np.uint32),
        *((f"{end}_{way}", np.float32) for end in ("first", "second") for way in ("flat", "up")),
        *((f"span_{axis}", np.float32) for axis in "xyz"),
    ]
)
# The range of a site's shift along one axis.
NEAR_WALL = np.dtype(
    [("axis", np.uint32), ("site", np.uint32), ("low", np.float32), ("high", np.float32)]
)
CLOCK = np.dtype(
    [
        ("step", np.int64),
        ("moved", np.int64),  # whether the present step got as far as the search for pairs
        ("rebound", np.int64),  # whether bonds have changed in it
        ("key", np.int64),  # of its random numbers, in a large system
        ("margin", float),  # for `relax`
    ]
)


class Bodies(NamedTuple):
    radius: Array
    low: Array  # vectors: the range of the centre
    high: Array
    free: Array  # vectors: 1 along the axes that it may move on, and otherwise 0
    yielding: Array  # by two bodies: the first one's share of undoing their overlap


class Sites(NamedTuple):
    """Rows by axis, padded to whole SIMD vectors with sites that never move."""

    records: Array  # with inert ones for the crowders, which follow the sites of the molecules
    reacting: Array  # without those
    position: Array
    low: Array
    high: Array
    step_length: Array
    drift: Array  # what the springs add to the next step
    clear: Array  # by axis: the range within the walls of all sites, where theirs need no look


class Springs(NamedTuple):
    """Single precision, and relative to where the sites were before the sub-steps."""

    chained: bool  # whether any site is linked to the next one
    sub_steps: int
    drift_ratio: float  # dt over the sub-step
    length: Array  # of the link from each site to the next; zero if there is none
    # The share of a spring's stretch that is undone in a sub-step. The last row is for z.
    mobility: Array
    span: Array  # by axis: from each site to the next
    shift: Array  # by axis; two of them, which sub-steps read and write in turn
    links: Array  # all others


class Progress(NamedTuple):
    clock: Array
    skip: Array  # by trial: how many sites pass before one may have an event
    tallies: Tallies
