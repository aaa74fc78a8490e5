"""The table `events`: reactions, absorptions, crossings, and what actions do to particles."""

from collections.abc import Iterator, Sequence

import numpy as np

from jostle.kernels.chemistry.commit import LOG_CHANNEL, LOG_POSITION, LOG_PRODUCTS, LOG_REACTANTS
from jostle.kernels.chemistry.network import Network
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, wrapped
from jostle.model.model import Model
from jostle.model.script import AMOUNT
from jostle.model.tables import AXES
from jostle.schema.snapshot import Snapshot
from jostle.schema.table import Column, Table
from jostle.setup.geometry import Geometry
from jostle.setup.kinetics import Channel
from jostle.setup.lineup import line_up

_Sides = tuple[tuple[str, ...], tuple[str, ...]]
_UNLISTED = -1


class EventLog:
    """Turns the kernel's log into rows. `rows` are the channels of the network's table."""

    def __init__(
        self,
        model: Model,
        channels: Sequence[Channel],
        rows: Sequence[Channel],
        tables: tuple[Network, Box, Geometry],
    ) -> None:
        (network, self._box, geometry), self._names = tables, list(model.species)
        most_products = network.product_species.shape[1]
        partners = [f"reactant_{place}" for place in (1, 2)]
        partners += [f"product_{place + 1}" for place in range(most_products)]
        sides = {one.label: self._named(one) for one in channels}
        passages = geometry.passages() if model.observe.events is True else {}
        sides |= {label: ((name,), (name,) * stays) for label, name, stays in passages.values()}
        sides |= {_label(*one): one for one in _done_by_actions(model)}
        self._labels = {label: number for number, label in enumerate(sides)}
        self.table = Table(
            "events",
            (
                Column("reaction", labels=tuple(sides)),
                *(Column(name, whole=True) for name in partners),
                *(Column(axis, model.units.length) for axis in AXES[: self._box.dimension]),
            ),
            sides=tuple(sides.values()),
        )
        # The negative channels of passages count from the end.
        size = len(rows) - min(geometry.passages(), default=0)
        self._by_channel = np.full(size, _UNLISTED)
        self._by_channel[: len(rows)] = [self._labels[one.label] for one in rows]
        self._by_channel[[*passages]] = [self._labels[one[0]] for one in passages.values()]
        # Partners are listed as the equation has them, whatever order the kernel uses.
        self._sources = np.tile(LOG_REACTANTS + np.arange(len(partners)), (size, 1))
        for sources, channel in zip(self._sources, rows, strict=False):
            lineup = line_up(channel)
            sources[:2] = LOG_REACTANTS + _places(channel.reactants, lineup.reactants, 2)
            places = _places(channel.products, lineup.products, most_products)
            sources[2:] = LOG_PRODUCTS + places

    def _named(self, channel: Channel) -> _Sides:
        name = self._names.__getitem__
        return tuple(map(name, channel.reactants)), tuple(map(name, channel.products))

    def listed(self, log: Array) -> Array:
        return log[self._by_channel[log[:, LOG_CHANNEL].astype(int)] != _UNLISTED]

    def rows(self, log: Array) -> Array:
        channels = log[:, LOG_CHANNEL].astype(int)
        ids = np.take_along_axis(log, self._sources[channels], axis=1)
        return self._rows(self._by_channel[channels], ids, log[:, LOG_POSITION:])

    def _rows(self, labels: Array, ids: Array, points: Array) -> Array:
        box = self._box
        position = (wrapped(box, axis, points[:, axis]) for axis in range(box.dimension))
        return np.column_stack([labels, np.where(ids < 0, np.nan, ids), *position])

    def between(self, before: Snapshot, after: Snapshot) -> Array:
        """The rows for what an action has done to plain species."""
        absent, (ids, places) = len(self._names), _joined(before, after)
        kinds, points = np.full((2, len(ids)), absent), np.zeros((len(ids), 3))
        for row, snapshot, own in zip(kinds, (before, after), places, strict=True):
            row[own], points[own] = (
                np.minimum(np.asarray(snapshot.species), absent),
                snapshot.position,
            )
        changed = kinds[0] != kinds[1]
        names = [*((name,) for name in self._names), ()]
        labels = [self._labels[_label(names[old], names[new])] for old, new in kinds.T[changed]]
        partners = np.full((len(labels), self._sources.shape[1]), -1)
        partners[:, [0, 2]] = np.where(kinds == absent, -1, ids).T[changed]
        return self._rows(np.array(labels), partners, points[changed])


def _joined(before: Snapshot, after: Snapshot) -> tuple[Array, list[Array]]:
    """All ids, and where those of each are among them."""
    own = np.asarray(before.id), np.asarray(after.id)
    ids = np.union1d(*own)
    return ids, [np.searchsorted(ids, one) for one in own]


def _label(before: tuple[str, ...], after: tuple[str, ...]) -> str:
    if before and after:
        return f"{before[0]} converted to {after[0]}"
    return f"{before[0]} removed" if before else f"{after[0]} added"


def _done_by_actions(model: Model) -> Iterator[_Sides]:
    for verb in model._script.verbs(AMOUNT, "add", "remove", "convert"):
        table = verb.target
        if verb.kind in (AMOUNT, "add"):
            name = table if verb.kind == AMOUNT else table.species
            found = [((), (name,)), ((name,), ())][: 1 + (verb.kind == AMOUNT)]
        else:
            found = [
                ((one,), (table.to,) if verb.kind == "convert" else ()) for one in table.species
            ]
        yield from (one for one in found if (*one[0], *one[1])[0] in model.species)


def _places(typed: tuple[int, ...], lined_up: list[int], width: int) -> Array:
    places = np.arange(width)
    places[np.argsort(typed, kind="stable")] = np.argsort(lined_up, kind="stable")
    return places
