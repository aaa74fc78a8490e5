"""One entry of the `panels` of a region."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from jostle.model.fields import (
    BadKey,
    Coordinate,
    Label,
    Length,
    Switch,
    Table,
    context_of,
    listed,
    one_of,
)
from jostle.model.tables import Side

# By shape: the keys that it needs, its number of corners, and the dimensions that have it.
_SHAPES = {
    "triangle": (("corners",), 3, (3,)),
    "parallelogram": (("corners",), 3, (3,)),
    "segment": (("corners",), 2, (2,)),
    "disk": (("centre", "radius", "axis"), 0, (3,)),
    "sphere": (("centre", "radius"), 0, (2, 3)),
    "hemisphere": (("centre", "radius", "axis"), 0, (2, 3)),
    "tube": (("corners", "radius"), 2, (3,)),
}
_Point = tuple[Coordinate, ...]
# A panel's name; or, for one of another surface, that and the name.
_Address = Annotated[tuple[str, ...], BeforeValidator(listed), Field(min_length=1, max_length=2)]


class Jump(Table):
    """An entry of a panel's `jumps`: from which `side` of it, `to` which panel of the same shape,
    and `onto` which side of that.
    """

    side: Side
    to: _Address
    onto: Side


class Panel(Table):
    """An open piece of surface.

    Attributes:
        shape: "triangle", "parallelogram", "disk", "sphere", "hemisphere" or "tube". In 2D
            "segment", and "sphere" and "hemisphere" for circles.
        corners: of a triangle; one of a parallelogram and the two next to it; or the ends of a
            segment, or of a tube's axis [length].
        centre, radius: [length].
        axis: a vector: the normal of a disk, or from the centre of a hemisphere to its pole
            [dimensionless].
        flipped: swaps its sides. Otherwise its outside is where a disk's axis points, from where
            corners run anticlockwise, on the right of a segment, and away from a centre.
        name: by which others refer to it.
        neighbours: the panels onto which molecules diffuse from this one.
        jumps: a list of `Jump`.
    """

    shape: Annotated[str, one_of(*_SHAPES)]
    corners: tuple[_Point, ...] = ()
    centre: _Point = ()
    radius: Length = 0.0
    axis: tuple[Annotated[float, Field(allow_inf_nan=False, strict=True)], ...] = ()
    flipped: Switch = False
    name: Label | None = None
    neighbours: tuple[_Address, ...] = ()
    jumps: tuple[Jump, ...] = ()

    @model_validator(mode="after")
    def _keys_of_its_shape(self, info: ValidationInfo) -> Self:
        (required, corners, dimensions), dimension = _SHAPES[self.shape], context_of(info).dimension
        others = "shape", "flipped", "name", "neighbours", "jumps"
        self.require_keys(f'shape = "{self.shape}"', required, others)
        if dimension not in dimensions:
            raise BadKey("shape", f"is no panel in {dimension}D")
        if len(self.corners) != corners:
            raise BadKey("corners", f"a {self.shape} has {corners}")
        for key in set(required) - {"radius"}:
            points = self.corners if key == "corners" else [getattr(self, key)]
            if any(len(point) != dimension for point in points):
                raise BadKey(key, f"needs {dimension} numbers, as space.size has")
        if self.axis and not 1e-100 < max(map(abs, self.axis)) < 1e100:
            raise BadKey("axis", "has no direction")
        return self
