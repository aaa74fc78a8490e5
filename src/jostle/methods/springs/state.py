"""The arrays that the kernels of `springs` work on.

A *kind* is one site of one species of molecule. A *body* is what the neighbour search sees of it:
a type of site, between one pair of walls. States are numbered across all types.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jostle.kernels.runtime.references import by_reference
from jostle.kernels.runtime.vector import Array

Records: TypeAlias = Any  # an array of SITE, whose fields kernels read as attributes

NONE = -1
CACHED_SITES = 10_000  # a larger system outgrows the cache
LANES = 32  # sites that LLVM's vector loops take in one turn
ALWAYS, IF_FREE, IF_BOUND, ALLOSTERIC = range(4)
# The trials that every site undergoes in each step.
TRANSITIONS, ALLOSTERY, RELEASE = range(3)

SITE = np.dtype(
    [
        ("kind", np.int32),
        ("state", np.int32),
        ("partner", np.int32),
        ("rule", np.int32),  # of its bond
        ("length", float),  # of its bond, at rest
        ("release", float),  # the chance that its bond breaks in a step
    ]
)
BOND_RULE = np.dtype([("rule", np.int64), ("bind", float), ("release", float), ("length", float)])
STATE_RULE = np.dtype(
    [
        ("rule", np.int64),
        ("to", np.int64),
        ("chance", float),
        ("condition", np.int64),
        ("kind", np.int64),  # allosteric rules: the site that changes,
        ("offset", np.int64),  # and how far on its partner is stored
        ("first_state", np.int64),  # the states that the partner may be in
        ("last_state", np.int64),
    ]
)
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


@by_reference
class Rules(NamedTuple):
    bonds: Array  # by pair of states
    changes: Array  # sorted by trial, then by the state that they leave
    first_change: Array  # by trial and state, and one more
    ceiling: Array  # by trial: the highest chance that any site has of an event


@by_reference
class Bodies(NamedTuple):
    radius: Array
    low: Array  # vectors: the range of the centre
    high: Array
    free: Array  # vectors: 1 along the axes that it may move on, and otherwise 0
    yielding: Array  # two bodies share an overlap in proportion to this


@by_reference
class Sites(NamedTuple):
    """Rows by axis, padded to whole SIMD vectors with sites that never move."""

    records: Array
    position: Array
    low: Array
    high: Array
    step_length: Array
    drift: Array  # what the springs add to the next step
    clear: Array  # by axis: the range within the walls of all sites, where theirs need no look


@by_reference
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


@by_reference
class Progress(NamedTuple):
    clock: Array
    skip: Array  # by trial: how many sites pass before one may have an event
    bound: Array  # events so far, by rule
    released: Array
    changed: Array
