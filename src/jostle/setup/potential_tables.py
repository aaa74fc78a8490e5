"""Pair potentials, flattened for the kernels."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from jostle.kernels.forces.potentials import PAIR_POTENTIAL, Potentials, total_energy
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store
from jostle.setup.pair_properties import PairProperties
from jostle.theory.curve import Curve
from jostle.theory.pair_potential import PairPotential


def tabulate(
    potential_of: Callable[[tuple[int, int]], PairPotential],
    properties: PairProperties,
    external: Mapping[tuple[int, int], PairPotential] | None = None,
    region_count: int = 0,
) -> Potentials:
    """`potential_of` is asked once for each two kinds. `external` is by species and region."""
    examples, kinds = properties.examples.tolist(), np.append(properties.kinds, -1)
    pairs = np.zeros((len(examples) + 1,) * 2, PAIR_POTENTIAL)
    fields = np.zeros((len(kinds), region_count), PAIR_POTENTIAL)
    pieces = [np.zeros((1, 4))]
    first_pieces: dict[Curve, int] = {}
    entries = [
        (potential_of((first, second)), pairs[row, column])
        for (row, first), (column, second) in itertools.product(enumerate(examples), repeat=2)
    ]
    for potential, entry in entries + [(one, fields[key]) for key, one in (external or {}).items()]:
        entry["contact"] = potential.contact if potential.stiffness else 0.0
        entry["stiffness"], entry["reach"] = potential.stiffness, potential.reach
        if curve := potential.curve:
            if curve not in first_pieces:
                first_pieces[curve] = sum(map(len, pieces))
                pieces.append(curve.pieces)
            entry["curve_start"], entry["curve_scale"] = curve.start, curve.scale
            entry["first_piece"], entry["last_piece"] = first_pieces[curve], len(curve.pieces) - 1
    return Potentials(pairs[np.ix_(kinds, kinds)], fields, np.concatenate(pieces))


def energy_of(potentials: Potentials, box: Box, store: Store) -> float:
    """The energy of all pairs and regions, in kT."""
    reach = float(potentials.pairs["reach"].max())
    if reach == 0 and len(box.regions.shapes) == 0:
        return 0.0
    return total_energy(potentials, box, store, new_grid(len(store.id)), reach)
