"""Pair potentials, flattened for the kernels."""

from collections.abc import Callable

import numpy as np

from jostle.kernels.box import Box
from jostle.kernels.grid import new_grid
from jostle.kernels.potentials import PAIR_POTENTIAL, Potentials, total_energy
from jostle.kernels.store import Store
from jostle.theory.curve import Curve
from jostle.theory.pair_potential import PairPotential


def tabulate(
    potential_of: Callable[[tuple[int, int]], PairPotential], species_count: int
) -> Potentials:
    pairs = np.zeros((species_count + 1,) * 2, PAIR_POTENTIAL)
    pieces = [np.zeros((1, 4))]
    first_pieces: dict[Curve, int] = {}
    for first, second in np.ndindex(species_count, species_count):
        potential, entry = potential_of((first, second)), pairs[first, second]
        entry["contact"] = potential.contact if potential.stiffness else 0.0
        entry["stiffness"], entry["reach"] = potential.stiffness, potential.reach
        if curve := potential.curve:
            if curve not in first_pieces:
                first_pieces[curve] = sum(map(len, pieces))
                pieces.append(curve.pieces)
            entry["curve_start"], entry["curve_scale"] = curve.start, curve.scale
            entry["first_piece"], entry["last_piece"] = first_pieces[curve], len(curve.pieces) - 1
    return Potentials(pairs, np.concatenate(pieces))


def energy_of(potentials: Potentials, box: Box, store: Store) -> float:
    """The energy of all pairs, in kT."""
    reach = float(potentials.pairs["reach"].max())
    return total_energy(potentials, box, store, new_grid(len(store.id)), reach) if reach else 0.0
