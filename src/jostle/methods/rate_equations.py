"""Mass-action rate equations, in numbers of molecules."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jostle.kernels.vector import Array
from jostle.methods.kinetics import Channel


class RateEquations:
    """Channel c fires at `constants[c]` times the product of its reactants' numbers."""

    def __init__(self, channels: Sequence[Channel], constants: Array, species_count: int) -> None:
        # Each channel's reactants, one column a molecule, padded with a species whose amount is 1.
        width = max([1, *(len(channel.reactants) for channel in channels)])
        self._reactants = np.full((len(channels), width), species_count)
        changes = sparse.dok_array((species_count, len(channels)))
        for index, channel in enumerate(channels):
            self._reactants[index, : len(channel.reactants)] = sorted(channel.reactants)
            for species in {*channel.reactants, *channel.products}:
                change = channel.products.count(species) - channel.reactants.count(species)
                changes[species, index] = change * constants[index]
        self._constants, self._gains = constants, changes.tocsr()

    def fluxes(self, amounts: Array) -> Array:
        """Events per time, by channel."""
        return self._constants * np.append(amounts, 1.0)[self._reactants].prod(axis=1)

    def derivative(self, time: float, amounts: Array) -> Array:
        return self._gains @ np.append(amounts, 1.0)[self._reactants].prod(axis=1)

    def jacobian(self, time: float, amounts: Array) -> Array:
        factors = np.append(amounts, 1.0)[self._reactants]
        count, width = factors.shape
        slopes = [np.delete(factors, column, 1).prod(axis=1) for column in range(width)]
        places = np.tile(np.arange(count), width), self._reactants.T.ravel()
        by_reactant = sparse.csr_array((np.concatenate(slopes), places), (count, len(amounts) + 1))
        return (self._gains @ by_reactant).toarray()[:, :-1]
