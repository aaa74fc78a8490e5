"""The particles of one replicate, frame by frame, with their radii, links and membranes."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.model.confinement import MEMBRANE
from jostle.model.molecules import all_states
from jostle.results.kinds import kinds_of, site_name

if TYPE_CHECKING:
    from jostle.results.reader import RunReader

# The columns of tables `positions` and `sites`.
_ID, _SPECIES, _X, _STATE, _PARTNER = 0, 1, 2, 7, 8
_DOT = 1 / 250  # the radius that stands for a point, as a share of the longest side


class Frame(NamedTuple):
    """Particles are in order of id. Links and bonds are pairs of their rows."""

    time: float
    id: np.ndarray
    owner: np.ndarray  # the id of the first site of its molecule, or else its own
    kind: np.ndarray
    position: np.ndarray  # z is 0 in 2D
    links: np.ndarray  # within molecules
    bonds: np.ndarray  # made by binding
    centres: np.ndarray  # of all regions

    def subset(self, keep: np.ndarray) -> "Frame":
        rows = np.cumsum(keep) - 1
        links, bonds = (rows[pairs[keep[pairs].all(1)]] for pairs in (self.links, self.bonds))
        particles = self.id[keep], self.owner[keep], self.kind[keep], self.position[keep]
        return Frame(self.time, *particles, links, bonds, self.centres)


class Trajectory:
    """Frames are read as they are needed. The times are those of `sites`, or else `positions`.

    Attributes:
        peak: the largest number of each kind in any frame.
        box, bounds: the corners of the model's box, and of one that holds every particle too.
        period: by axis, or 0.
        centres, moved: of the regions at the start, and by time if any of them moves.
    """

    def __init__(self, result: "RunReader", replicate: int = 0) -> None:
        self._result, self.replicate = result, replicate
        self.model = model = result.model
        self.has_bonds = "sites" in result.tables
        if not self.has_bonds and "positions" not in result.tables:
            raise InputError(
                f"{result.path}: has no positions. Set positions = true under [observe] and run "
                "again, with a method that has particles"
            )
        alone = result._traits.only_molecules or "positions" not in result.tables
        self._main_table = "sites" if self.has_bonds and alone else "positions"
        self._labels = result._describe(self._main_table).columns[_SPECIES].labels or ()
        self.kinds = kinds_of(model, self.has_bonds)
        self._numbers = {kind.name: number for number, kind in enumerate(self.kinds)}
        size = np.array([*model.space.size, 0.0][:3])
        self.period = size * [*(kind == "periodic" for kind in model.space.boundary), False][:3]
        # With space.membrane, results have z = 0 in the membrane.
        shift = -model.regions[MEMBRANE].origin if MEMBRANE in model.regions else np.zeros(3)
        self.box = shift + np.outer([-0.5, 0.5], size)
        self.centres = shift + np.reshape([one.origin for one in model.regions.values()], (-1, 3))
        self.moved = {time: self._moved(rows) for time, rows in self._samples("membranes")}
        self._survey()

    def _moved(self, rows: np.ndarray) -> np.ndarray:
        centres, regions = self.centres.copy(), rows[:, 0].astype(int)
        centres[regions, : rows.shape[1] - 1] = rows[:, 1:]
        centres[regions] = self.shortest(centres[regions])
        return centres

    def _survey(self) -> None:
        times, self.peak = [], np.zeros(len(self.kinds), int)
        reached = np.zeros((0, 3))
        for time, rows in self._merged():
            times.append(time)
            if rows.size:
                kinds = self._identify(rows)[0]
                self.peak = np.maximum(self.peak, np.bincount(kinds, minlength=len(self.kinds)))
                points = np.vstack([reached, self._points(rows)])
                reached = np.array([points.min(0), points.max(0)])
        both = np.vstack([self.box, reached])
        self.bounds = np.array([both.min(0), both.max(0)])
        self.reached = reached if len(reached) and self.model.regions else self.bounds
        if not times:
            raise InputError(
                f"{self._result.path}: has no samples of replicate {self.replicate}; replicates "
                "count from 0"
            )
        self.times = np.array(times)

    @property
    def present(self) -> list[int]:
        """The kinds that appear at some time."""
        return np.flatnonzero(self.peak).tolist()

    @property
    def radii(self) -> np.ndarray:
        return np.array([kind.radius for kind in self.kinds])

    @property
    def visible_radii(self) -> np.ndarray:
        """The true radii, but with a small one for points."""
        radii = self.radii
        dot = min(_DOT * max(self.model.space.size), radii[radii > 0].min(initial=np.inf))
        return np.where(radii > 0, radii, dot)

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        """The nearest periodic images of some vectors."""
        return offsets - self.period * np.rint(offsets / np.where(self.period, self.period, np.inf))

    def frames(self, chosen: Iterable[int] | None = None) -> Iterator[Frame]:
        """All frames, or those of some numbers, in order of time."""
        wanted = set(range(len(self.times)) if chosen is None else chosen)
        for number, (time, rows) in zip(range(max(wanted) + 1), self._merged(), strict=False):
            if number in wanted:
                yield self._frame(time, rows)

    def _samples(self, what: str) -> Iterator[tuple[float, np.ndarray]]:
        if what not in self._result.tables:
            return
        for blocks in self._result._blocks(self._result._describe(what)):
            ends = np.cumsum(blocks.rows)
            for sample in np.flatnonzero(blocks.replicate == self.replicate):
                rows = blocks.values[ends[sample] - blocks.rows[sample] : ends[sample]]
                yield float(blocks.time[sample]), rows
            if (blocks.replicate > self.replicate).any():
                return

    def _merged(self) -> Iterator[tuple[float, np.ndarray]]:
        """Rows of `positions` or of `sites`, whose species are numbers in `_labels`."""
        if self.has_bonds and self._main_table == "positions":
            return self._sites_among_species()
        return self._samples(self._main_table)

    def _sites_among_species(self) -> Iterator[tuple[float, np.ndarray]]:
        """In `soft` and `mc` both tables have every sample."""
        first_molecule = len(self._labels) - len(self.model.molecules)
        both = zip(self._samples("sites"), self._samples("positions"), strict=False)
        for (time, sites), (_, positions) in both:
            others = positions[~np.isin(positions[:, _ID], sites[:, _ID])]
            padding = (0, 0), (0, sites.shape[1] - others.shape[1])
            rows = np.vstack([sites, np.pad(others, padding, constant_values=np.nan)])
            rows[: len(sites), _SPECIES] += first_molecule
            yield time, rows[np.argsort(rows[:, _ID])]

    def _points(self, rows: np.ndarray) -> np.ndarray:
        dimension = self.model.space.dimension
        return np.pad(rows[:, _X : _X + dimension], ((0, 0), (0, 3 - dimension)))

    def _identify(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kind of each row, and its number as a site of its molecule."""
        model, labels, species = self.model, self._labels, rows[:, _SPECIES].astype(int)
        kinds = np.array([self._numbers.get(name, -1) for name in labels])[species]
        sites = np.zeros(len(rows), np.int64)
        for name, molecule in model.molecules.items():
            # Rows are in order of id, and so a molecule's sites follow each other.
            own = species == labels.index(name)
            sites[own] = np.arange(own.sum()) % len(molecule.sites)
            if self.has_bonds:
                names = [site_name(model, *state[:3]) for state in all_states(model.molecules)]
                index = rows[own, _STATE].astype(int)
            else:
                names, index = [f"{name}:{site.type}" for site in molecule.sites], sites[own]
            kinds[own] = np.array([self._numbers[one] for one in names])[index]
        return kinds, sites

    def _frame(self, time: float, rows: np.ndarray) -> Frame:
        ids, (kinds, sites) = rows[:, _ID].astype(np.int64), self._identify(rows)
        owners = ids - sites
        links = bonds = np.zeros((0, 2), np.int64)
        for name, molecule in self.model.molecules.items():
            own = np.array([kind.owner == name for kind in self.kinds])[kinds]
            template = np.array(molecule.links, np.int64).reshape(-1, 2)
            links = np.vstack([links, *(np.unique(owners[own])[:, None, None] + template)])
        if self.has_bonds:
            bonds = rows[rows[:, _PARTNER] > ids][:, [_ID, _PARTNER]].astype(np.int64)
        links, bonds = (
            np.searchsorted(ids, pairs[np.isin(pairs, ids).all(1)]) for pairs in (links, bonds)
        )
        centres = self.moved.get(time, self.centres)
        return Frame(time, ids, owners, kinds, self._points(rows), links, bonds, centres)


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` of so many numbers, in equal strides, with the first and the last."""
    stride = max(-(-(count - 1) // max(most - 1, 1)), 1)
    return np.unique(np.append(np.arange(0, count, stride), count - 1)) if count else np.arange(0)
