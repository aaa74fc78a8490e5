"""A model's molecules as flat tables, by kind of site."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.molecules import Molecule, Pattern, StateNumbers, all_states
from jostle.setup.plans import Notes, ReactionPlan


def follows_solver(model: Model) -> bool:
    """Whether the model is SpringSaLaD's, and keeps even what departs from the values typed.

    It is if it names a convention, or has the counters that every such file brings with it.
    """
    return model.run.convention is not None or model.observe.counters is not None


def chain_order(molecule: Molecule) -> list[int]:
    """The sites in an order that puts many linked ones next to each other."""
    neighbours: dict[int, set[int]] = {site: set() for site in range(len(molecule.sites))}
    for first, second in molecule.links:
        neighbours[first].add(second)
        neighbours[second].add(first)
    order: list[int] = []
    onward: set[int] = set()
    while neighbours:
        # Dead ends first, or they would be cut off.
        site = min(onward or neighbours, key=lambda one: (len(neighbours[one]), one))
        order.append(site)
        onward = neighbours.pop(site)
        for other in onward:
            neighbours[other].remove(site)
    return order


class Layout:
    """A molecule's kinds follow its `chain_order`."""

    def __init__(self, model: Model) -> None:
        self.model, self.molecules = model, list(model.molecules.values())
        self.states = all_states(model.molecules)
        self.matching_states = StateNumbers(model.molecules)
        self.as_solver = follows_solver(model)
        self.sizes = np.array([len(molecule.sites) for molecule in self.molecules])
        self.first_kind = np.cumsum(self.sizes) - self.sizes
        sites = [(name, site) for name, one in model.molecules.items() for site in chain_order(one)]
        self.kind_of = {site: kind for kind, site in enumerate(sites)}
        self.species = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.number = np.array([site for _, site in sites])  # in the template
        self.state = np.array([self._first_state(*site) for site in sites])

    def _first_state(self, name: str, site: int) -> int:
        molecule = self.model.molecules[name]
        first = Pattern(name, molecule.sites[site].type, molecule.state_of(site))
        return self.matching_states(first).start

    @cached_property
    def frames(self) -> list[Array]:
        """By species: its links, as offsets. Any part that they leave loose is tied to site 0."""
        frames = []
        for first, (name, molecule) in zip(
            self.first_kind, self.model.molecules.items(), strict=True
        ):
            parts = DisjointSet(range(len(molecule.sites)))
            for link in molecule.links:
                parts.merge(*link)
            ties = [(0, site) for site in range(len(molecule.sites)) if parts.merge(0, site)]
            ends = [self.kind_of[name, site] for link in (*molecule.links, *ties) for site in link]
            frames.append(np.array(ends, np.int64).reshape(-1, 2) - first)
        return frames

    def kinds(self, species: int) -> Array:
        return self.first_kind[species] + np.arange(self.sizes[species])

    def note_rounding(self, notes: Notes) -> None:
        for name, molecule in self.model.molecules.items():
            amount = molecule.amount(self.model.space)
            if abs(round(amount) - amount) > 0.01 * amount:
                notes.warn(
                    f"molecules.{name}.concentration is {amount:.3g} molecules in this box, "
                    f"rounded to {round(amount)}."
                )

    def turnover_plans(self, dt: float) -> Iterator[ReactionPlan]:
        for name, one in self.model.molecules.items():
            if one.creation:
                yield ReactionPlan(f"0 -> {name}", 0, one.creation)
            if one.decay:
                yield ReactionPlan(f"{name} -> 0", 1, one.decay, None, one.decay, one.decay * dt)

    def initial_species(self) -> Array:
        """Of each molecule at time 0."""
        counts = [round(molecule.amount(self.model.space)) for molecule in self.molecules]
        return np.repeat(np.arange(len(counts)), counts)
