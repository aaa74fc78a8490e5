"""The `[[crowders]]` tables: inert spheres, simulated or only accounted for."""

import math
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from jostle.errors import InputError
from jostle.model.fields import (
    BadKey,
    Concentration,
    Coordinate,
    Count,
    Length,
    Table,
    complaint,
    context_of,
    quantity,
    switch_or,
)
from jostle.model.names import check_species_name
from jostle.model.tables import AXES, Space
from jostle.model.units import DIFFUSION, PURE, is_formula

CROWDER_AMOUNTS = ("count", "fraction", "concentration", "positions")


def _fraction(value: object, info: ValidationInfo) -> float:
    value = context_of(info).units.convert(value, PURE) if is_formula(value) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1:
        raise ValueError("must be a number from 0 to below 1, such as 0.3 for 30%")
    return float(value)


class Slab(Table):
    """A part of the box, by a lower and an upper bound along any of `x`, `y` and `z` [length]."""

    x: tuple[Coordinate, Coordinate] | None = None
    y: tuple[Coordinate, Coordinate] | None = None
    z: tuple[Coordinate, Coordinate] | None = None

    @field_validator("x", "y", "z", mode="before")
    @classmethod
    def _two_bounds(cls, bounds: Any) -> Any:
        if not isinstance(bounds, list) or len(bounds) != 2:
            raise ValueError("expected a lower and an upper bound, as in [0, 50]")
        return bounds


class Crowders(Table):
    """`[[crowders]]`: inert spheres. Give one of count, fraction, concentration and positions.

    Attributes:
        radius: of each [length].
        diffusion: 0 fixes them. By default from `space.viscosity` [length²/time].
        count: their number.
        fraction: the share of the volume that they fill [dimensionless].
        concentration: their number density [1/length³, or 1/length² in 2D].
        positions: a point for each explicit one [length].
        implicit: true accounts for them without particles; "published" as Smith & Grima do.
        within: the `Slab` that implicit ones keep to.
        name: by which other tables can refer to explicit ones.
    """

    radius: Length
    diffusion: Annotated[float, quantity(DIFFUSION)] | None = None
    count: Count | None = None
    fraction: Annotated[float, PlainValidator(_fraction)] | None = None
    concentration: Concentration | None = None
    positions: tuple[tuple[Coordinate, ...], ...] | None = None
    implicit: Annotated[bool | str, PlainValidator(switch_or("published"))] = False
    within: Slab | None = None
    name: Annotated[str, AfterValidator(check_species_name)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = [key for key in CROWDER_AMOUNTS if getattr(self, key) is not None]
        if not given:
            raise BadKey("count", "is required, or else fraction or concentration")
        if len(given) > 1:
            raise BadKey(given[1], f"cannot stand beside {given[0]}; keep one of them")
        if self.positions is not None and self.implicit:
            raise BadKey("positions", "implicit crowders have none")
        if self.within is not None and not self.implicit:
            raise BadKey("within", "only implicit crowders keep to a part of the box")
        return self

    def bounds(self, space: Space) -> list[tuple[float, float]]:
        """Where they are, along each axis."""
        return [
            getattr(self.within, axis, None) or (-side / 2, side / 2)
            for axis, side in zip(AXES, space.size, strict=False)
        ]

    def density(self, space: Space) -> float:
        """Their number per volume, within their bounds."""
        if self.positions is not None:
            return len(self.positions) / space.volume
        if self.count is not None:
            return self.count / math.prod(high - low for low, high in self.bounds(space))
        if self.fraction is not None:
            shape = math.pi * (4 / 3 if space.dimension == 3 else 1)
            return self.fraction / (shape * self.radius**space.dimension)
        return self.concentration or 0.0


def check_crowders(crowders: tuple[Crowders, ...], space: Space, taken: set[str]) -> None:
    """Faults that no single table shows. `taken` holds the names of the species."""
    for index, entry in enumerate(crowders):
        key = f"crowders.{index}"
        if entry.implicit != crowders[0].implicit:
            number, other = (index, 0) if entry.implicit else (0, index)
            problem = f"must be the same for all crowders, and crowders.{other} differs"
            raise InputError(
                complaint(f"crowders.{number}.implicit", crowders[number].implicit, problem)
            )
        if any(len(point) != space.dimension for point in entry.positions or ()):
            raise InputError(f"{key}.positions: each needs {space.dimension} coordinates")
        if entry.name in taken:
            raise InputError(complaint(f"{key}.name", entry.name, "is used twice"))
        taken = taken | {entry.name} if entry.name else taken
        if entry.within and entry.within.z and space.dimension == 2:
            raise InputError(complaint(f"{key}.within.z", entry.within.z, "a 2D model has no z"))
        for axis, side, (low, high) in zip(AXES, space.size, entry.bounds(space), strict=False):
            if not -side / 2 <= low < high <= side / 2:
                problem = f"must rise, and lie within the box: from {-side / 2:g} to {side / 2:g}"
                raise InputError(complaint(f"{key}.within.{axis}", (low, high), problem))
