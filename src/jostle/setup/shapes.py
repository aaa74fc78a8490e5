"""The shapes of regions, flattened for the kernels."""

import math
from collections.abc import Sequence

import numpy as np

from jostle.kernels.runtime.vector import vectors
from jostle.kernels.space import shapes as tables
from jostle.kernels.space.mesh_index import joined
from jostle.kernels.space.shapes import NOWHERE, ROUND, SHAPE, TERM, Regions, no_regions
from jostle.model.bodies import Combined, Meshed, lack_of_sides
from jostle.model.panelling import Paneled, Visible
from jostle.model.regions import Region
from jostle.model.tables import Space

_KINDS = {
    "box": tables.BLOCK,
    "sphere": ROUND,
    "capsule": ROUND,
    "cylinder": tables.CYLINDER,
    "plane": tables.PLANE,
    "disk": tables.DISK,
    "mesh": tables.MESH,
    "panels": tables.PANELS,
    "visible": tables.VISIBLE,
}
# A path on a combination is tested for edges at least once in this share of its finest part.
_DETAIL = 0.05


def shape_tables(bodies: Sequence[Region], names: Sequence[str], space: Space) -> Regions:
    """Without anything by home. The first of the `bodies` are those with `names`."""
    shapes, terms = np.zeros(len(bodies), SHAPE), list[tuple[int, float]]()
    centres, halves, axes = (vectors(len(bodies)) for _ in range(3))
    meshes = [*dict.fromkeys(body.mesh for body in bodies if isinstance(body, Meshed))]
    panels = no_regions().panels
    for index, (shape, body) in enumerate(zip(shapes, bodies, strict=True)):
        shape["kind"], shape["radius"] = _KINDS.get(body.shape, tables.COMBINED), body.radius
        shape["has_sides"], shape["detail"] = not lack_of_sides(body, space), math.inf
        centres[index, :3], axes[index, :3] = body.origin, body.direction
        halves[index, :3] = body.halves(space) - body.radius * (shape["kind"] == ROUND)
        if isinstance(body, Meshed):
            shape["first"] = meshes.index(body.mesh)
        elif isinstance(body, Paneled | Visible):
            shape["first"], panels = body.row, body.panelling.tables()
        elif isinstance(body, Combined):
            shape["first"], shape["detail"] = len(terms), _DETAIL * body.finest(space)
            terms += _terms(bodies, names, index, 1.0)
            shape["last"] = len(terms)
    return no_regions()._replace(
        shapes=shapes,
        centres=centres,
        halves=halves,
        axes=axes,
        terms=np.array(terms, TERM),
        meshes=joined([mesh.indexed[0] for mesh in meshes]),
        panels=panels,
        tolerance=1e-9 * max(space.size),
    )


def _terms(
    bodies: Sequence[Region], names: Sequence[str], index: int, sign: float
) -> list[tuple[int, float]]:
    """A `sign` of -1 gives the outside. The longest member is first, so the stack stays low."""
    body = bodies[index]
    if not isinstance(body, Combined):
        return [(index, sign)]
    others = -sign if body.shape == "difference" else sign
    members = [
        _terms(bodies, names, names.index(name), others if place else sign)
        for place, name in enumerate(body.of)
    ]
    first, *rest = sorted(members, key=len, reverse=True)
    joining = NOWHERE, -sign if body.shape == "union" else sign
    return first + [term for member in rest for term in (*member, joining)]
