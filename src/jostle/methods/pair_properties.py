"""What two species are to each other: contact distance, repulsion and relative diffusion."""

from typing import NamedTuple

import numpy as np

from jostle.kernels.vector import Array
from jostle.model.model import Model

# The repulsion chosen for radii without a potential, in kT per squared contact distance.
# Thermal overlaps are then a tenth of the contact distance.
DEFAULT_STIFFNESS = 100.0


class PairProperties(NamedTuple):
    """Square arrays over the species."""

    contact: Array  # the sum of the radii
    stiffness: Array  # in kT/length²; zero for pairs that do not repel
    diffusion: Array  # the sum; NaN where one is not given

    @classmethod
    def of(cls, model: Model, *, repelling: bool) -> "PairProperties":
        names, entries = list(model.species), model.species.values()
        radii = np.array([entry.radius for entry in entries])
        diffusion = np.array([entry.diffusion for entry in entries], float)
        contact = radii[:, None] + radii
        stiffness = np.zeros_like(contact)
        for potential in model.potentials:
            applies = np.full(contact.shape, potential.between is None)
            for first, second in potential.between or ():
                applies[names.index(first), names.index(second)] = True
            stiffness += (applies | applies.T) * potential.stiffness / model.units.thermal_energy
        if not model.potentials:
            np.divide(DEFAULT_STIFFNESS, contact**2, out=stiffness, where=contact > 0)
        stiffness *= repelling and [[model.excludes(one, two) for one in names] for two in names]
        return cls(contact, stiffness, diffusion[:, None] + diffusion)
