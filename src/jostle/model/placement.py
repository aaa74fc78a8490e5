"""The `placement` of a reaction's products, in the stepwise scheme."""

from typing import Annotated, Self

from pydantic import ValidationInfo, model_validator

from jostle.model.fields import (
    BadKey,
    Chance,
    Coordinate,
    Switch,
    Table,
    context_of,
    one_of,
    quantity,
)
from jostle.model.units import LENGTH, PURE

_SEPARATIONS = "distance", "ratio", "rebinding"
_KEYS = {
    "apart": _SEPARATIONS,
    "together": (),
    "offset": ("offsets", "turned"),
    "bounce": ("distance",),
    "in_place": (),
}


class Placement(Table):
    """Where products start.

    Attributes:
        kind: "apart" parts the first two in a random direction, by one of the next three keys.
            "together" leaves them at one point, and makes no allowance for their rebinding.
            "offset" displaces each by a vector. "in_place" gives each of two its reactant's place
            and id. "bounce" also pushes them apart, which makes an excluded volume.
        distance: between the two. By default, a bounce parts them by their overlap [length].
        ratio: that distance, over the one at which they react [dimensionless].
        rebinding: the chance that they react with each other before they part for good. They start
            together if even that gives less [dimensionless].
        offsets: a vector for each product [length].
        turned: whether those are turned at random.
    """

    kind: Annotated[str, one_of(*_KEYS)] = "apart"
    distance: Annotated[float, quantity(LENGTH)] | None = None
    ratio: Annotated[float, quantity(PURE)] | None = None
    rebinding: Chance | None = None
    offsets: tuple[tuple[Coordinate, ...], ...] = ()
    turned: Switch = False

    @model_validator(mode="after")
    def _keys_of_its_kind(self, info: ValidationInfo) -> Self:
        required = ("offsets",) * (self.kind == "offset")
        self.require_keys(f'kind = "{self.kind}"', required, ("kind", *_KEYS[self.kind]))
        given = [key for key in _SEPARATIONS if key in self.model_fields_set]
        if self.kind == "apart" and len(given) != 1:
            raise ValueError(f"needs just one of {', '.join(_SEPARATIONS)}")
        if self.rebinding in (0, 1):
            raise BadKey("rebinding", "must be above 0 and below 1")
        if any(len(one) != context_of(info).dimension for one in self.offsets):
            raise BadKey("offsets", "each needs as many numbers as space.size has")
        return self

    @property
    def keeps_places(self) -> bool:
        return self.kind in ("bounce", "in_place")
