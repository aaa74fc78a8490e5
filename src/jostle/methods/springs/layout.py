"""What `springs` adds to the tables by kind of site: walls, chains, and templates to place."""

import numpy as np

from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array, vectors
from jostle.methods.springs.placement import Template
from jostle.methods.springs.state import Bodies
from jostle.model.model import Model
from jostle.model.molecules import Molecule, Pattern, heights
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
    """Its further arrays have one entry more, for the padding: a site that is inert and fixed."""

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
            rows.append((number, own.radius, own.diffusion, ways, *self._walls(molecule, site)))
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
        self.bodies = Bodies(self.radius[self.body_kind], low, high, free, yielding)
        self._sort_links()
        self.templates = [self._template(species) for species in range(len(self.molecules))]

    def _walls(self, molecule: Molecule, site: int) -> tuple[Array, Array]:
        space, site_type = self.model.space, molecule.type_of(site)
        location, clearance = molecule.location_of(site), space.clearance(site_type.radius)
        floor, ceiling = heights(space, location)
        if location == "membrane" and (site_type.anchor or molecule.planar):
            floor, ceiling = -_UNBOUNDED, _UNBOUNDED
        half = np.array(space.size[:2]) / 2
        return np.append(-half, floor) + clearance, np.append(half, ceiling) - clearance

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
        start = room.copy()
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
