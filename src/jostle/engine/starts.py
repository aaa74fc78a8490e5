"""Starts without overlaps, in equilibrium, up to about 55% of the volume.

Random insertion alone stops near 38% and is no equilibrium state. So spheres that find no free
place are pushed apart, and then all are shaken by Monte Carlo moves.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jostle.errors import InputError
from jostle.kernels.neighbours.cells import new_cells
from jostle.kernels.neighbours.packing import Packing, enter_given, push_apart, scatter, shake
from jostle.kernels.runtime.random import Stream, new_stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, wrapped
from jostle.kernels.space.crowding import spread_by_room
from jostle.kernels.space.store import NOBODY, Store
from jostle.model.units import LENGTH
from jostle.setup.plans import Batch
from jostle.theory.rates import ball_volume

if TYPE_CHECKING:
    from jostle.engine.particles import ParticleMethod

# Insertions tried for all spheres together, and the least for each.
_TRIES, _LEAST_TRIES = 200_000, 20
# Pushing gives up after so many sweeps without a new low in the number of overlaps.
_PATIENCE = 400
# Shares of the volume a little beyond those at which equal spheres jam.
_PRESSED = {2: 0.88, 3: 0.68}
_PRESSING_SWEEPS = 60


def packed_store(
    method: "ParticleMethod", stream: Stream, batches: Sequence[Batch], previous: Any = None
) -> Store:
    """The particles of `previous` and of `batches`, with no two closer than their contact.

    Given positions are kept. Earlier particles move only if newcomers find no room otherwise.
    Among implicit crowders, random particles start more often where there is more room.
    """
    store = method.filled_store(stream, batches, previous)
    if is_uneven := method.zones and method.zones.is_uneven:
        random = np.flatnonzero(method.random_slots(store, batches))
        spread_by_room(method.starting_box, store, stream, random)
    if not method.contact.any() or not batches:
        return store
    packing = _packing(method, store, stream)._replace(box=_starting_box(method.starting_box))
    given, earlier = _enter_given(method, packing, batches)
    species = store.species[: len(given)]
    loose = np.flatnonzero(~given)
    # Large ones first, while there is room for them.
    loose = loose[np.lexsort((species[loose], -method.radii[species[loose]]))]
    if len(loose) == 0:
        return store
    if scatter(packing, loose, max(_LEAST_TRIES, min(_TRIES // len(loose), 1000))):
        if not earlier:
            _even_out(method, packing, loose)
        mobile = np.append(method.diffusion, 0.0)[species[:earlier]] > 0
        # Earlier particles may have left the starting region through an open side.
        pushing = packing._replace(box=method.box) if earlier else packing
        _remove_overlaps(method, pushing, np.concatenate([loose, np.flatnonzero(mobile)]))
    if method.model.run.relax and not is_uneven:
        groups = np.split(loose, np.flatnonzero(np.diff(species[loose])) + 1)
        steps = method.contact.max(axis=1) / 8
        groups = [group for group in groups if steps[species[group[0]]] > 0]
        for _ in range(_sweeps(method, store)):
            for group in groups:
                shake(packing, group, steps)
    return store


def _packing(method: "ParticleMethod", store: Store, stream: Stream) -> Packing:
    return Packing(
        new_cells(method.radii, len(store.id)), method.contact, method.box, store, stream
    )


def require_apart(method: "ParticleMethod", batches: Sequence[Batch], previous: Any) -> None:
    """Refuse given positions that overlap each other, or the particles of `previous`."""
    if (placed := [batch for batch in batches if batch.positions]) and method.contact.any():
        store = method.filled_store(stream := new_stream(0), placed, previous)
        _enter_given(method, _packing(method, store, stream), placed)


def part_overlaps(method: "ParticleMethod", store: Store, stream: Stream) -> None:
    """Nudge apart any particles of a store without vacancies that are closer than their contact."""
    count, packing = int(store.tally[0]["slots"]), _packing(method, store, stream)
    if method.contact.any() and enter_given(packing, np.ones(count, bool), 0)[0] != NOBODY:
        enter_given(packing, np.ones(count, bool), count)
        if len(mobile := np.flatnonzero(method.diffusion[store.species[:count]] > 0)):
            _remove_overlaps(method, packing, mobile)


def _starting_box(box: Box) -> Box:
    """The box with walls on its open sides, which bound where random particles start."""
    # Among regions, the closed sides are regions too.
    room = box.room + (np.inf if len(box.regions.shapes) else 0.0)
    for axis in np.flatnonzero(box.is_open):
        room[:-1, axis] = box.size[axis] / 2
    return box._replace(room=room)


def _enter_given(
    method: "ParticleMethod", packing: Packing, batches: Sequence[Batch]
) -> tuple[Array, int]:
    """File the particles whose place is settled. Says which those are, and how many are old."""
    _, contact, box, store, _ = packing
    amounts = [int(batch.amount) for batch in batches]
    earlier = int(store.tally[0]["slots"]) - sum(amounts)
    given = np.repeat([True, *(bool(batch.positions) for batch in batches)], [earlier, *amounts])
    slot, other = enter_given(packing, given, earlier)
    if slot == NOBODY:
        return given, earlier

    def describe(slot: int) -> str:
        key = method.model.key_of(method.names[store.species[slot]])
        if slot < earlier:
            return f"a particle of {key} that is already there"
        starts = earlier + np.cumsum([0, *amounts])
        return f"{key}.positions.{slot - starts[starts <= slot].max()}"

    apart = store.position[slot] - store.position[other]
    distance = float(np.linalg.norm([wrapped(box, axis, apart[axis]) for axis in range(3)]))
    core, show = contact[store.species[slot], store.species[other]], method.model.units.show
    raise InputError(
        f"{describe(slot)}: overlaps {describe(other)}. Their centres are "
        f"{show(distance, LENGTH)} apart, {show(core - distance, LENGTH)} less than contact; move "
        "one of them, or list the pair in space.may_overlap"
    )


def _even_out(method: "ParticleMethod", packing: Packing, loose: Array) -> None:
    """Push swollen spheres apart, so that all of them press on each other.

    Otherwise patches that happen to be dense end up jammed, and shaking hardly frees them.
    """
    _, contact, box, store, _ = packing
    filled = max(_volume_shares(method, store).sum(), 1e-9)
    swelling = (_PRESSED[box.dimension] / filled) ** (1 / box.dimension)
    swollen = packing._replace(contact=contact * np.clip(swelling, 1.0, 1.2))
    count = int(store.tally[0]["slots"])
    enter_given(swollen, np.ones(count, bool), count)
    for _ in range(_PRESSING_SWEEPS):
        if not push_apart(swollen, loose):
            break
    enter_given(packing, np.ones(count, bool), count)


def _remove_overlaps(method: "ParticleMethod", packing: Packing, movable: Array) -> None:
    fewest, waited = len(movable) + 1, 0
    while overlapping := push_apart(packing, movable):
        fewest, waited = (overlapping, 0) if overlapping < fewest else (fewest, waited + 1)
        if waited > _PATIENCE + _TRIES // len(movable):
            shares = _volume_shares(method, packing.store)
            key = method.model.key_of(method.names[int(np.argmax(shares))])
            raise InputError(
                f"{key}: found no start without overlaps "
                f"for particles that fill {shares.sum():.0%} of the box. Lower the counts or the "
                "radii, or enlarge space.size"
            )


def _volume_shares(method: "ParticleMethod", store: Store) -> Array:
    space, contact = method.model.space, method.contact
    volumes = ball_volume(1.0, space.dimension) * (contact.diagonal()[:-1] / 2) ** space.dimension
    return store.population * volumes / space.volume


def _sweeps(method: "ParticleMethod", store: Store) -> int:
    """Enough for the contact density to settle. Dilute insertion is all but exact already."""
    filled = _volume_shares(method, store).sum()
    share_of_freezing = min(filled / (0.5 if method.box.dimension == 3 else 0.7), 1.0)
    return int(2 + 40 * share_of_freezing + 360 * share_of_freezing**3)
