"""The `record` of an action: a measurement with times of its own."""

from typing import Annotated, Self

from pydantic import BeforeValidator, ValidationInfo, model_validator

from jostle.model.fields import (
    BadKey,
    Coordinate,
    Corners,
    Length,
    RegionName,
    SpeciesName,
    Table,
    context_of,
    listed,
    one_of,
    whole,
)
from jostle.model.tables import AXES, Bins

_CHOICE = "species", "region", "within"
_BINNED = "bins", "average"
# By kind: the keys that it needs, and those that it may have.
_KEYS = {
    "time": ((), ()),
    "counts": ((), (*_CHOICE, "sets")),
    "positions": ((), (*_CHOICE, "id", "regions")),
    "moments": ((), _CHOICE),
    "msd": ((), ("species", "axis")),
    "slabs": (("axis", "within"), (*_CHOICE, *_BINNED)),
    "shells": (("centre", "radius"), (*_CHOICE, *_BINNED)),
    "angles": (("centre", "pole"), (*_CHOICE, *_BINNED, "radius", "inner_radius")),
    "neighbours": (("partners", "radius"), ("species", *_BINNED)),
}
_Names = Annotated[tuple[SpeciesName, ...], BeforeValidator(listed)]


class Record(Table):
    """It goes into the table `record_N`, where N is the number of its action.

    Attributes:
        what: "counts", "positions", "moments" (the mean position and the covariances), "msd"
            (since it was first taken), or "time" alone. Or a histogram: over "slabs" along an
            axis, "shells" around a centre, "angles" from a pole, or the density of "neighbours".
        species: whose molecules count. By default all.
        sets: for counts, in place of a column for each species: a list of species for each.
        region, within: count only those in a region, or between two corners [length].
        id: of the only particle whose position is taken.
        regions: a position also says whether it is in each of these.
        axis: of the slabs; or the only one of an MSD.
        centre, radius, inner_radius: [length].
        pole: a vector. In 2D, angles run anticlockwise from it, to 2 pi [dimensionless].
        partners: the species of the neighbours.
        bins: how many there are.
        average: so many histograms are taken, and then their mean is recorded.
    """

    what: Annotated[str, one_of(*_KEYS)]
    species: _Names | None = None
    sets: tuple[_Names, ...] | None = None
    region: RegionName | None = None
    within: Corners | None = None
    id: Annotated[int, whole(0, 2**53)] | None = None
    regions: tuple[RegionName, ...] = ()
    axis: Annotated[str, one_of(*AXES)] | None = None
    centre: tuple[Coordinate, ...] = ()
    radius: Length | None = None
    inner_radius: Length | None = None
    pole: tuple[Coordinate, ...] = ()
    partners: _Names = ()
    bins: Bins = 50
    average: Annotated[int, whole(1, 10**12)] = 1

    @model_validator(mode="after")
    def _keys_of_its_kind(self, info: ValidationInfo) -> Self:
        (required, optional), dimension = _KEYS[self.what], context_of(info).dimension
        self.require_keys(f'what = "{self.what}"', required, ("what", *optional))
        for key in ("centre", "pole"):
            if key in self.model_fields_set and len(getattr(self, key)) != dimension:
                raise BadKey(key, f"needs {dimension} numbers, as space.size has")
        if self.pole and not any(self.pole):
            raise BadKey("pole", "has no direction")
        if self.axis and AXES.index(self.axis) >= dimension:
            raise BadKey("axis", "a 2D model has x and y")
        if self.sets is not None and self.species is not None:
            raise BadKey("sets", "cannot stand beside species; keep one of them")
        if self.what == "slabs" and self.within:
            low, high = (corner[AXES.index(str(self.axis))] for corner in self.within)
            if low == high:
                raise BadKey("within", f"has no length along {self.axis}")
        return self

    @property
    def needs_places(self) -> bool:
        return self.what not in ("time", "counts") or bool(self.region or self.within)
