"""An entry of `observe.observables`."""

from typing import Annotated

from pydantic import AfterValidator

from jostle.model.fields import Table, quantity
from jostle.model.frozen import FrozenDict
from jostle.model.units import PURE


class Observable(Table):
    """`observe.observables.NAME`: a column of the table `observables`, which adds up these.

    Attributes:
        species: by name, how often each molecule of it counts [dimensionless].
        molecules: patterns such as "A(s~on!1).B(t!1)", each of whose matches counts.
        clusters: patterns, for which each cluster with a match counts. With an ending such as
            ">= 3", it needs so many.
    """

    species: Annotated[
        dict[str, Annotated[float, quantity(PURE, "any")]], AfterValidator(FrozenDict)
    ] = FrozenDict()
    molecules: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
