"""The kinds of particle that pictures and trajectory files tell apart, and their colours."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from matplotlib.colors import is_color_like, to_hex, to_rgb

from jostle.model.model import Model
from jostle.model.molecules import find_pattern

PALETTE = (
    *("#2f7fc1", "#f08a2c", "#35a77c", "#d8485c", "#8d6bc8", "#e3bb2f"),
    *("#3fb9cf", "#dd7fbb", "#97674a", "#93b83f", "#3d4f91", "#6f7b87"),
)
_CROWDER = "#c3c8cf"


class Kind(NamedTuple):
    """A species, a sort of crowder, or a type of site (in one state, where states are known)."""

    name: str
    owner: str  # the species or molecule
    radius: float
    colour: str
    on: str | None  # the surface that its owner lives on


def species_colours(model: Model) -> dict[str, str]:
    return dict(zip([*model.species, *model.molecules], itertools.cycle(PALETTE)))


def site_name(model: Model, molecule: str, site_type: str, state: str | None) -> str:
    several = len(model.molecules[molecule].types[site_type].states) > 1
    return f"{molecule}:{site_type}" + (f":{state}" if several and state else "")


def kinds_of(model: Model, with_states: bool) -> list[Kind]:
    colours = species_colours(model)
    kinds = [
        Kind(name, name, entry.radius, colours.get(name, _CROWDER), entry.on)
        for name, entry in model.particles.items()
        if not model.key_of(name).startswith("molecules")
    ]
    spare = itertools.islice(itertools.cycle(PALETTE), len(colours), None)
    for name in model.molecules:
        kinds += _site_kinds(model, name, with_states, colours[name], spare)
    return kinds


def _site_kinds(
    model: Model, name: str, with_states: bool, colour: str, spare: Iterator[str]
) -> Iterator[Kind]:
    """Sites that bind stand out. The rest of a molecule has paler shades of its colour."""
    molecule = model.molecules[name]
    patterns = [find_pattern(model.molecules, t) for rule in model.bindings for t in rule.between]
    binding = {one.type for one in patterns if one.molecule == name} or {molecule.sites[0].type}
    strong = itertools.chain([colour], spare)
    pale = (_mixed(colour, white) for white in itertools.cycle((0.6, 0.3, 0.8)))
    for type_name, entry in molecule.types.items():
        given = (entry.colour or "").lower().replace("_", "")
        for number, state in enumerate(entry.states if with_states else [None]):
            if number == 0 and is_color_like(given):
                shade = to_hex(given)
            else:
                shade = next(strong if number or type_name in binding else pale)
            label = site_name(model, name, type_name, state)
            yield Kind(label, name, entry.radius, shade, molecule.on)


def _mixed(colour: str, white: float) -> str:
    red, green, blue = (part + (1 - part) * white for part in to_rgb(colour))
    return to_hex((red, green, blue))
