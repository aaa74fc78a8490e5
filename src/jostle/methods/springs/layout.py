"""What `springs` adds to the tables by kind of site: walls, chains, and templates to place."""

import numpy as np

from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array, vectors
from jostle.methods.springs.placement import Template
from jostle.methods.springs.state import Bodies
from jostle.model.model import Model
from jostle.model.molecules import Pattern, heights
from jostle.model.tables import AXES
from jostle.model.units import LENGTH
from jostle.setup.molecules.layout import Layout

_UNBOUNDED = 1e30


def as_vectors(points: object) -> Array:
    rows = np.reshape(np.asarray(points, float), (-1, 3))
    padded = vectors(len(rows))
    padded[:, :3] = rows
    return padded


class SpringsLayout(Layout):
    """Its further arrays go on with a kind for each of `[[crowders]]`, and one for the padding.

    That is a site which is inert and fixed.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        bodies: dict[tuple[str, str, str], int] = {}
        rows = []
        for name, site in self.kind_of:
            molecule = model.molecules[name]
            own = molecule.type_of(site)
            body = (molecule.sites[site].type, molecule.location_of(site))
            ways = 1.0, 1.0, float(not (own.anchor or molecule.planar))
            number = bodies.setdefault((name, *body), len(bodies))
            is_held = molecule.location_of(site) == "membrane" and not ways[2]
            walls = self._walls(own.radius, None if is_held else body[1])
            rows.append((number, own.radius, own.diffusion, ways, *walls))
        self.crowders = {
            name: one
            for name, one in model.particles.items()
            if model.key_of(name).startswith("crowders")
        }
        for name, entry in self.crowders.items():
            if entry.diffusion is None:
                raise InputError(f"{model.key_of(name)}.diffusion: is required; 0 fixes them")
            number = bodies.setdefault((name, "", "inside"), len(bodies))
            walls = self._walls(entry.radius, "inside")
            rows.append((number, entry.radius, entry.diffusion, (1.0, 1.0, 1.0), *walls))
        self.body, self.radius, self.diffusion, self.free, self.low, self.high = (
            np.array([*column, np.zeros_like(column[0])]) for column in zip(*rows, strict=True)
        )
        self.body_types = [Pattern(name, type_name) for name, type_name, _ in bodies]
        self.body_kind = np.unique(self.body[:-1], return_index=True)[1]
        low, high, free = (
            as_vectors(rows[self.body_kind]) for rows in (self.low, self.high, self.free)
        )
        # SpringSaLaD moves both alike. Otherwise each yields as it diffuses.
        mobility = np.ones(len(bodies)) if self.as_solver else self.diffusion[self.body_kind]
        yielding = mobility[:, None] / (mobility[:, None] + mobility + 1e-300)
        if self.crowders:  # which SpringSaLaD has not, and of which fixed ones must stay
            paces, last = self.diffusion[self.body_kind], slice(-len(self.crowders), None)
            shares = paces[:, None] / (paces[:, None] + paces + 1e-300)
            yielding[last], yielding[:, last] = shares[last], shares[:, last]
        self.bodies = Bodies(self.radius[self.body_kind], low, high, free, yielding)
        self._sort_links()
        self.templates = [self._template(species) for species in range(len(self.molecules))]
        self.crowder_kinds = len(self.species) + np.arange(len(self.crowders))
        for kind in self.crowder_kinds:
            room = np.array([self.low[kind], self.high[kind]])
            places = map(as_vectors, (room, self._within_box(room)))
            self.templates.append(Template(vectors(1), self.radius[[kind]], *places))

    def _within_box(self, room: Array) -> Array:
        """One period, along the axes that have no walls."""
        half = np.array(self.model.space.size) / 2
        return np.where(np.array(self.model.space.boundary) == "periodic", [-half, half], room)

    def _walls(self, radius: float, location: str | None) -> tuple[Array, Array]:
        """A site that keeps its z in the membrane has no `location`."""
        space = self.model.space
        floor, ceiling = heights(space, location) if location else (-_UNBOUNDED, _UNBOUNDED)
        half = np.array(space.size[:2]) / 2
        low, high = np.append(-half, floor), np.append(half, ceiling)
        clearance = np.where(
            np.array(space.boundary) == "periodic", -_UNBOUNDED, space.clearance(radius)
        )
        return low + clearance, high - clearance

    def _sort_links(self) -> None:
        """Into those that join a site to the next in storage, and the rest."""
        self.chain_length = np.zeros(len(self.radius))
        self.cross_links: list[Array] = []  # by species: rows of two offsets and a length
        for name, molecule in self.model.molecules.items():
            base = self.first_kind[len(self.cross_links)]
            crossing = []
            for link in molecule.links:
                first, second = sorted(self.kind_of[name, end] for end in link)
                if second == first + 1 and not self.chain_length[first]:
                    self.chain_length[first] = molecule.rest_length(link)
                else:
                    crossing.append((first - base, second - base, molecule.rest_length(link)))
            self.cross_links.append(np.reshape(crossing, (-1, 3)))

    def _template(self, species: int) -> Template:
        molecule, kinds = self.molecules[species], self.kinds(species)
        points = np.array([site.position for site in molecule.sites])
        offsets = points[self.number[kinds]] - points[molecule.reference_site]
        room = np.array([(self.low[kinds] - offsets).max(0), (self.high[kinds] - offsets).min(0)])
        start = self._within_box(room)
        if molecule.location == "membrane":
            start[:, 2] = max(room[0, 2], 0), min(room[1, 2], 0)
        excess = start[0] - start[1]
        wanted = molecule.amount(self.model.space) > 0 or molecule.creation > 0
        if wanted and excess.max() > 1e-9 * self.radius.max():
            raise InputError(
                f"molecules.{list(self.model.molecules)[species]}: as its sites are drawn, it "
                f"sticks {self.model.units.show(excess.max(), LENGTH)} out of their compartments "
                f"along {AXES[int(excess.argmax())]}. Enlarge the box, or mend the sites' "
                "positions or locations"
            )
        if molecule.location == "membrane":
            start[:, 2] = 0
        return Template(as_vectors(offsets), self.radius[kinds], *map(as_vectors, (room, start)))
