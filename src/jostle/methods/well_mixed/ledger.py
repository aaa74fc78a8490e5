"""A network of reactions, laid out for `gillespie.py`."""

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.gillespie import CHANNEL, CLOCK, FAN, GROUP, SPECIES, TERM, Ledger
from jostle.model.rate_equations import RateEquations

_LARGEST_GROUP = 32


def _spans(records: Array, name: str, keys: Array) -> None:
    """Fill in where each record's entries begin and end, from their sorted keys."""
    ends = np.searchsorted(keys, np.arange(len(records) + 1))
    records[f"first{name}"], records[f"last{name}"] = ends[:-1], ends[1:]


def _terms(channels: Array, name: str, keys: Array, species: Array, numbers: Array) -> Array:
    terms, order = np.zeros(len(keys), TERM), np.argsort(keys, kind="stable")
    terms["species"], terms["number"] = species[order], numbers[order]
    _spans(channels, name, keys[order])
    return terms


def new_ledger(equations: RateEquations, amounts: Array) -> Ledger:
    """The rarest reactant by `amounts` owns a channel, since it changes most for its ceiling."""
    constants, orders, changes, _ = equations
    count, unit = len(constants), len(amounts)
    # One entry for each molecule that a channel takes.
    channel, reactant = (np.repeat(column, orders.number) for column in orders[:2])
    taken = np.arange(len(channel)) - np.repeat(
        orders.number.cumsum() - orders.number, orders.number
    )
    degree = np.bincount(reactant, minlength=unit)
    ranked = np.lexsort((taken, reactant, degree[reactant], amounts[reactant], channel))
    owning = ranked[np.unique(channel[ranked], return_index=True)[1]]
    owners, is_factor = np.full(count, unit), np.ones(len(channel), bool)
    owners[channel[owning]], is_factor[owning] = reactant[owning], False

    order = np.lexsort((-constants, owners))
    place, owners, channels = np.argsort(order), owners[order], np.zeros(count, CHANNEL)
    opens = (np.arange(count) - np.searchsorted(owners, owners)) % _LARGEST_GROUP == 0
    channels["constant"], channels["group"] = constants[order], opens.cumsum() - 1
    places = leaves = FAN
    while leaves < opens.sum():
        places, leaves = places + FAN * leaves, FAN * leaves
    groups, species = np.zeros(leaves, GROUP), np.zeros(unit + 1, SPECIES)
    groups["owner"][: opens.sum()] = owners[opens]
    _spans(groups, "", channels["group"])
    _spans(species, "_group", owners[opens])

    channel, reactant, taken = place[channel[is_factor]], reactant[is_factor], taken[is_factor]
    by_reactant = np.argsort(reactant, kind="stable")
    _spans(species, "_dependent", reactant[by_reactant])
    updates = np.bincount(np.append(reactant, owners[opens]), minlength=unit + 1)
    species["price"], species["count"][unit] = 1 + updates // 2, 1
    return Ledger(
        channels,
        _terms(channels, "_factor", channel, reactant, taken),
        _terms(channels, "_change", place[changes.channel], changes.species, changes.number),
        channel[by_reactant].astype(np.uint32),
        species,
        groups,
        np.zeros(count),
        np.zeros(places),
        np.zeros(places),
        np.zeros(1, CLOCK),
    )


def with_counts(ledger: Ledger, counts: Array) -> Ledger:
    """A copy for one replicate. The tables that never change are shared."""
    own = Ledger._make([*ledger[:4], *map(np.copy, ledger[4:])])
    own.species["count"][:-1] = counts
    return own
