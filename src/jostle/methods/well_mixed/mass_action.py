"""The right-hand side of the rate equations, and its sparse Jacobian."""

from typing import Any

import numpy as np
from scipy import sparse

from jostle.kernels.runtime.compiler import kernel
from jostle.kernels.runtime.vector import Array
from jostle.model.rate_equations import RateEquations


@kernel
def _add_monomials(
    starts: Array, factors: Array, ends: Array, targets: Array, gains: Array, x: Array, sums: Array
) -> None:
    """Monomial k is the product of x over factors[starts[k]:starts[k + 1]].

    Times each of gains[ends[k]:ends[k + 1]], it is added to the sum that `targets` names.
    """
    for monomial in range(len(starts) - 1):
        product = 1.0
        for entry in range(starts[monomial], starts[monomial + 1]):
            product *= x[factors[entry]]
        for entry in range(ends[monomial], ends[monomial + 1]):
            sums[targets[entry]] += gains[entry] * product


def _starts(lengths: Array) -> Array:
    return np.append(0, np.cumsum(lengths)).astype(np.uint64)


def _runs(firsts: Array, lengths: Array) -> Array:
    """The ranges that begin at `firsts`, end to end."""
    return np.repeat(firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


class MassAction:
    def __init__(self, equations: RateEquations, size: int) -> None:
        constants, orders, changes, _ = equations
        channel, reactant = (np.repeat(column, orders.number) for column in orders[:2])
        order, changed = (
            np.bincount(one, minlength=len(constants)) for one in (channel, changes.channel)
        )
        gains, self._size = changes.number * constants[changes.channel], size
        self._rates = (
            *(_starts(order), reactant.astype(np.uint64)),
            *(_starts(changed), changes.species.astype(np.uint64), gains),
        )
        # A monomial for each molecule of each channel: the product over the other ones.
        others = _runs((order.cumsum() - order)[channel], order[channel])
        others = others[others != np.repeat(np.arange(len(channel)), order[channel])]
        entries = _runs((changed.cumsum() - changed)[channel], changed[channel])
        cells = np.repeat(reactant, changed[channel]) * size + changes.species[entries]
        cells, targets = np.unique(cells, return_inverse=True)
        self._slopes = (
            *(_starts(order[channel] - 1), reactant[others].astype(np.uint64)),
            *(_starts(changed[channel]), targets.astype(np.uint64), gains[entries]),
        )
        self._columns, self._rows = np.divmod(cells, size)

    def _sums(self, monomials: Any, amounts: Array, count: int) -> Array:
        arguments = *monomials, np.array(amounts, float), (sums := np.zeros(count))
        _add_monomials(*arguments)
        return sums

    def derivative(self, time: float, amounts: Array) -> Array:
        return self._sums(self._rates, amounts, self._size)

    def jacobian(self, time: float, amounts: Array) -> sparse.csc_array:
        slopes = self._sums(self._slopes, amounts, len(self._rows))
        return sparse.csc_array((slopes, (self._rows, self._columns)), (self._size, self._size))

    def dense_jacobian(self, time: float, amounts: Array) -> Array:
        whole = np.zeros((self._size, self._size))
        whole[self._rows, self._columns] = self._sums(self._slopes, amounts, len(self._rows))
        return whole
