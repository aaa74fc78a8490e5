"""What a surface does to a particle that hits it: let it through, or let it react.

`setup/contacts.py` has the chances, and the reasons for them.
"""

from typing import NamedTuple

import numpy as np
from numba import boolean, float64, int64

from jostle.kernels.runtime.compiler import optional
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.vector import VECTOR, Array, Index, Vector, dot, vectors
from jostle.kernels.space.box import Box
from jostle.kernels.space.distances import from_wall, is_open_to, surface_at
from jostle.kernels.space.shapes import CLEAR

# What became of a step, unless it is the number of the contact at which it reacted.
MOVED, ABSORBED, UNDONE = -1, -2, -3
# What a particle may do at a surface, besides reacting.
ABSORPTION, INWARD, OUTWARD, PASSAGES = range(4)


class Landings(NamedTuple):
    """The reactions that a move has led to, which only one thread may carry out. By slot."""

    contact: Array  # one more than its number, or 0; or -1 - (PASSAGES * region + a crossing)
    point: Array  # vectors: where the step ended


def no_landings() -> Landings:
    return Landings(np.zeros(0, np.int32), vectors(0))


@optional((Box, Landings, int64, int64, VECTOR, VECTOR), boolean)
def note_crossing(
    box: Box, landings: Landings, slot: Index, species: Index, start: Vector, end: Vector
) -> bool:
    """Whether a step has led through a permeable surface, which is then left to the leader."""
    for region in range(len(box.regions.shapes)):
        if box.regions.walls[species, region].partitions:
            is_within = from_wall(box, region, end)[0] < 0
            if is_within != (from_wall(box, region, start)[0] < 0):
                landings.contact[slot] = -1 - PASSAGES * region - (INWARD if is_within else OUTWARD)
                return True
    return False


@optional((Box, Stream, int64, VECTOR, VECTOR, float64), (int64, boolean))
def touch(
    box: Box, stream: Stream, species: int, point: Vector, facing: Vector, draw: float
) -> tuple[int, bool]:
    """The contact that a uniform `draw` picks at a hit, or MOVED; and whether it leads through.

    `facing` is the normal on the particle's side. Several surfaces may lie in each other there.
    """
    regions = box.regions
    home, probe = regions.homes[species], facing * (CLEAR * regions.tolerance)
    for number in range(home.first_contact, home.last_contact):
        contact = regions.contacts[number]
        is_on, normal = surface_at(box, contact.surface, point)
        comes = is_on and contact.side * dot(normal, facing) < 0
        if not (comes and is_open_to(box, contact.venue, point)):
            continue
        draw -= contact.chance
        if draw >= 0:
            continue
        if not contact.goes_on:
            return number if is_open_to(box, contact.product, point) else MOVED, False
        way = contact.product_side * contact.side
        may_stay = way >= 0 and is_open_to(box, contact.product, point + probe)
        may_pass = way <= 0 and is_open_to(box, contact.product, point - probe)
        if not (may_stay or may_pass):
            break
        # The product comes back from both sides, so it must also get to both.
        has_choice = may_stay and may_pass and contact.is_balanced > 0
        if has_choice and (contact.is_one_sided or not is_open_to(box, species, point - probe)):
            may_stay = uniform(stream) < 0.5
        return number, not may_stay
    return MOVED, False
