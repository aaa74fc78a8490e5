"""Molecules that start in a given arrangement, with their states and bonds."""

import itertools
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError, suggest
from jostle.model.model import Model
from jostle.model.molecules import Pattern, PlacedSite, all_states, find_pattern


class GivenSites(NamedTuple):
    """By site: molecule by molecule in the model's order, copy by copy, in the template's order."""

    position: np.ndarray
    state: np.ndarray  # among `all_states`
    partner: np.ndarray  # -1 for none


def given_sites(model: Model) -> GivenSites | None:
    """What the `copies` of the molecules say, if they have any."""
    molecules = model.molecules
    if all(molecule.copies is None for molecule in molecules.values()):
        return None
    sites: dict[tuple[str, int, int], PlacedSite] = {}
    for name, molecule in molecules.items():
        if molecule.copies is None and molecule.amount(model.space):
            raise InputError(f"molecules.{name}.copies: is required, as other molecules have it")
        for copy, placed in enumerate(molecule.copies or ()):
            if len(placed) != len(molecule.sites):
                raise InputError(
                    f"molecules.{name}.copies.{copy}: needs {len(molecule.sites)} sites"
                )
            sites |= {(name, copy, number): site for number, site in enumerate(placed)}
    numbers = {address: index for index, address in enumerate(sites)}
    states = {state: index for index, state in enumerate(all_states(molecules))}
    joined = {
        frozenset(find_pattern(molecules, text) for text in rule.between) for rule in model.bindings
    }

    def state_of(address: tuple[str, int, int]) -> Pattern:
        return Pattern(
            address[0], molecules[address[0]].sites[address[2]].type, sites[address].state
        )

    for address, site in sites.items():
        key, own = "molecules.{}.copies.{}.{}".format(*address), state_of(address)
        if own not in states:
            choices = molecules[own.molecule].type_of(address[2]).states
            raise InputError(
                f"{key}.state: there is no '{site.state}'. {suggest(site.state, choices)}"
            )
        if site.partner is None:
            continue
        if (
            site.partner == address
            or site.partner not in sites
            or sites[site.partner].partner != address
        ):
            raise InputError(
                f"{key}.partner: must be another site, which names this one as its partner"
            )
        other = state_of(site.partner)
        matches = itertools.product(*((one, one._replace(state=None)) for one in (own, other)))
        if joined.isdisjoint(map(frozenset, matches)):
            raise InputError(
                f"{key}.partner: no rule in [[bindings]] joins {own} and {other}; add one"
            )
    return GivenSites(
        np.array([site.position for site in sites.values()]).reshape(-1, 3),
        np.array([states[state_of(address)] for address in sites], int),
        np.array([numbers[site.partner] if site.partner else -1 for site in sites.values()], int),
    )
