"""What radii do in one method and not in another, and so is no effect of space."""

from collections.abc import Callable, Iterator, Mapping

from jostle.model.confinement import habitat_of
from jostle.model.model import Model
from jostle.model.regions import extent
from jostle.schema.traits import Traits, traits_of
from jostle.theory.rates import ball_volume

# Radii that take a smaller share of the room cannot explain a difference that is reported.
_SMALLEST_SHARE = 0.01
_Test = Callable[[Traits], bool]


def unequal_radii(model: Model, amounts: Mapping[str, float], methods: tuple[str, str]) -> str:
    """A sentence on what only one of the methods makes of the radii, or none."""
    reasons = []
    for effect, is_in in _effects(model, amounts):
        has_it = {name: is_in(traits_of(name)) for name in methods}
        lacking, having = sorted(methods, key=has_it.__getitem__)
        if has_it[having] and not has_it[lacking]:
            reasons.append(f"{lacking} leaves out {effect}, which {having} has")
    return f"The radii may be the cause: {'; '.join(reasons)}." if reasons else ""


def _effects(model: Model, amounts: Mapping[str, float]) -> Iterator[tuple[str, _Test]]:
    """Those that may matter in this model, each with a test of whether a method has it."""
    species = model.species
    reacting = {name for one in model.reactions for side in one.equation[:2] for name in side}
    if model.crowders and any(species[name].radius for name in reacting):
        yield "the room that the radii need among the crowders", _spheres_or_stirred
    if any(_excluded_share(model, amounts, name) > _SMALLEST_SHARE for name in reacting):
        yield "the volume from which the molecules exclude each other", _spheres
    if any(_share_along_walls(model, name) > _SMALLEST_SHARE for name in reacting):
        yield "the layer along the walls that the radii keep clear", lambda traits: traits.has_space
    # A macroscopic rate is reached whatever the radii, but the others apply where partners can be.
    cores = set()
    for one in model.reactions:
        for side in one.equation[:2][: 1 + one.equation.reversible]:
            if one.rates != "macroscopic" and len(side) == 2 and model.excludes(*side):
                if any(potential.applies(*side) for potential in model.potentials):
                    cores.add(_spheres_or_stirred)
                elif one.rates == "volume":
                    cores.add(_spheres)
    for is_in in (_spheres, _spheres_or_stirred):
        if is_in in cores:
            yield "the repulsion of partners within their reaction distance", is_in


def _spheres(traits: Traits) -> bool:
    return traits.excludes_volume


def _spheres_or_stirred(traits: Traits) -> bool:
    return traits.excludes_volume or not traits.has_space


def _excluded_share(model: Model, amounts: Mapping[str, float], name: str) -> float:
    """Of the room of one species, by all molecules, if they were dilute."""
    own, share = model.species[name], 0.0
    for other, entry in model.particles.items():
        # Crowders are another effect, and a surface takes no room from a volume.
        if amounts.get(other) and model.excludes(name, other) and entry.on in (None, own.on):
            dimension = 2 if entry.on else model.space.dimension
            density = amounts[other] / entry.extent(model.space.volume)
            share += density * ball_volume(own.radius + entry.radius, dimension)
    return share


def _share_along_walls(model: Model, name: str) -> float:
    species, space = model.species[name], model.space
    if species.on or species.constant or not (clearance := space.clearance(species.radius)):
        return 0.0
    habitat = habitat_of(species, model.regions)
    return 1 - extent(habitat, space, clearance) / extent(habitat, space)
