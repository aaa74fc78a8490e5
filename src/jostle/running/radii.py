"""What radii do in one method and not in another, and so is no effect of space."""

from collections.abc import Iterator, Mapping

from jostle.model.confinement import habitat_of
from jostle.model.model import Model
from jostle.model.regions import extent
from jostle.theory.rates import ball_volume

WELL_MIXED = ("ssa", "ode")
_SPHERES = frozenset({"soft", "mc", "hard", "greens", "springs"})
# Radii that take a smaller share of the room cannot explain a difference that is reported.
_SMALLEST_SHARE = 0.01


def unequal_radii(model: Model, amounts: Mapping[str, float], methods: tuple[str, str]) -> str:
    """A sentence on what only one of the methods makes of the radii, or none."""
    reasons = []
    for effect, honoured_by in _effects(model, amounts):
        lacking, having = sorted(methods, key=honoured_by.__contains__)
        if having in honoured_by and lacking not in honoured_by:
            reasons.append(f"{lacking} leaves out {effect}, which {having} has")
    return f"The radii may be the cause: {'; '.join(reasons)}." if reasons else ""


def _effects(model: Model, amounts: Mapping[str, float]) -> Iterator[tuple[str, frozenset[str]]]:
    """Those that may matter in this model, each with the methods that have it."""
    species = model.species
    reacting = {name for one in model.reactions for side in one.equation[:2] for name in side}
    if model.crowders and any(species[name].radius for name in reacting):
        yield "the room that the radii need among the crowders", _SPHERES | {*WELL_MIXED}
    if any(_excluded_share(model, amounts, name) > _SMALLEST_SHARE for name in reacting):
        yield "the volume from which the molecules exclude each other", _SPHERES
    if any(_share_along_walls(model, name) > _SMALLEST_SHARE for name in reacting):
        yield "the layer along the walls that the radii keep clear", _SPHERES | {"doi"}
    # A macroscopic rate is reached whatever the radii, but the others apply where partners can be.
    cores = set()
    for one in model.reactions:
        for side in one.equation[:2][: 1 + one.equation.reversible]:
            if one.rates != "macroscopic" and len(side) == 2 and model.excludes(*side):
                if any(potential.applies(*side) for potential in model.potentials):
                    cores.add(_SPHERES | {*WELL_MIXED})
                elif one.rates == "volume":
                    cores.add(_SPHERES)
    for honoured_by in sorted(cores, key=len):
        yield "the repulsion of partners within their reaction distance", honoured_by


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
