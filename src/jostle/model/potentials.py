"""The `[[potentials]]` tables. docs/soft.md has the formulas."""

import functools
import itertools
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from jostle.errors import InputError
from jostle.model.fields import (
    BadKey,
    Length,
    RegionName,
    SpeciesName,
    SpeciesPair,
    Table,
    one_of,
    quantity,
)
from jostle.model.units import ENERGY, LENGTH, STIFFNESS, Dimension, Units

# The required and the optional keys of each kind.
_KEYS = {
    "repulsion": (("stiffness",), ()),
    "well": (("depth", "width"), ("stiffness",)),
    "lennard_jones": (("depth",), ("sigma", "cutoff")),
    "screened": (("strength", "screening_length"), ("cutoff",)),
    "table": (("distances", "energies"), ()),
}
_SAMPLES_OF_A_FUNCTION = 1000


class Potential(Table):
    """`[[potentials]]`: between pairs of particles, or between particles and a region's surface.

    Attributes:
        kind: "repulsion", "well", "lennard_jones", "screened" or "table".
        between: the pairs of species that it acts on, by default all.
        region: makes it an external potential of this region.
        species: those that an external one acts on, by default all.
        stiffness: of a repulsion, or of the core of a well [energy/length²].
        depth: of a well, or of Lennard-Jones [energy].
        width: of a well, from contact outwards [length].
        sigma: of Lennard-Jones, by default the sum of the radii [length].
        cutoff: where Lennard-Jones or a screened potential ends [length].
        strength: of a screened potential [energy length].
        screening_length: over which that decays [length].
        distances: the rising points of a table [length].
        energies: the values at those [energy].
    """

    kind: Annotated[str, one_of(*_KEYS)]
    between: Annotated[tuple[SpeciesPair, ...], Field(min_length=1)] | None = None
    region: RegionName | None = None
    species: Annotated[tuple[SpeciesName, ...], Field(min_length=1)] | None = None
    stiffness: Annotated[float, quantity(STIFFNESS, "positive")] | None = None
    depth: Annotated[float, quantity(ENERGY)] | None = None
    width: Length | None = None
    sigma: Length | None = None
    cutoff: Length | None = None
    strength: Annotated[float, quantity(Dimension(length=1, energy=1), "any")] | None = None
    screening_length: Length | None = None
    distances: tuple[Annotated[float, quantity(LENGTH)], ...] | None = None
    energies: tuple[Annotated[float, quantity(ENERGY, "any")], ...] | None = None

    @model_validator(mode="after")
    def _keys_of_its_kind(self) -> Self:
        required, optional = _KEYS[self.kind]
        place = ("region", "species") if self.region else ("between",)
        self.require_keys(f'kind = "{self.kind}"', required, (*optional, "kind", *place))
        if self.distances is not None and self.energies is not None:
            rising = all(low < high for low, high in itertools.pairwise(self.distances))
            if len(self.distances) < 2 or not rising:
                raise BadKey("distances", "expected two or more, each greater than the last")
            if len(self.energies) != len(self.distances):
                raise BadKey(
                    "energies", f"expected one for each of {len(self.distances)} distances"
                )
        return self

    def applies(self, first: str, second: str) -> bool:
        if self.region:
            return False
        return self.between is None or frozenset((first, second)) in self._pairs

    @functools.cached_property
    def _pairs(self) -> frozenset[frozenset[str]]:
        return frozenset(map(frozenset, self.between or ()))

    def acts(self, species: str, region: str) -> bool:
        """Whether it is an external potential of this region on this species."""
        return self.region == region and (self.species is None or species in self.species)


def tabulate_functions(potentials: Any, units: Units) -> None:
    """Replace each `function` by a table, in place, so that the model can be stored as a file."""
    for index, entry in enumerate(potentials if isinstance(potentials, list) else ()):
        if not (isinstance(entry, dict) and callable(entry.get("function"))):
            continue
        key = f"potentials.{index}"
        if entry.setdefault("kind", "table") != "table" or {"distances", "energies"} & {*entry}:
            raise InputError(f'{key}.function: takes the place of a kind = "table" and its lists')
        if not {"length", "energy"} <= units.declared:
            raise InputError(
                f"{key}.function: works in bare numbers; give length and energy in units"
            )
        try:
            cutoff = units.convert(entry.pop("cutoff", None), LENGTH)
        except ValueError as error:
            raise InputError(f"{key}.cutoff: is required with a function: {error}") from None
        function = entry.pop("function")
        entry["distances"] = np.linspace(0, cutoff, _SAMPLES_OF_A_FUNCTION + 1)[1:].tolist()
        entry["energies"] = [float(function(distance)) for distance in entry["distances"]]
