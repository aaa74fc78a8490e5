"""Molecules as particles with bonded terms, and their poses at the start."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from jostle.errors import InputError
from jostle.kernels.forces.bonded import HINGE, NUMBERS_PER_LINK, TERM, Molecules
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.team import MOST_THREADS
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box
from jostle.kernels.space.placement import draw_points, mark_forbidden
from jostle.kernels.space.store import NO_SITE
from jostle.model.confinement import MEMBRANE
from jostle.model.molecules import Molecule
from jostle.setup.molecules.layout import Layout
from jostle.setup.pair_properties import DEFAULT_STIFFNESS
from jostle.setup.plans import Notes
from jostle.setup.timing import Bound, stiffness_bound

_TRIES = 2000
_SITES_PER_BATCH = 192

Term = tuple[tuple[int, ...], float, float]  # sites, stiffness in kT, and the value at rest


def terms_of(molecule: Molecule, thermal_energy: float) -> Iterator[Term]:
    for link in molecule.links:
        rest = molecule.rest_length(link)
        typed = (molecule.link_stiffness or 0.0) / thermal_energy
        yield link, typed or DEFAULT_STIFFNESS / rest**2, rest
    # An angle acts through the links along its arms, so a slack one stands in where there is none.
    arms = {frozenset(arm) for angle in molecule.angles for arm in itertools.pairwise(angle)}
    for arm in sorted(map(sorted, arms - set(map(frozenset, molecule.links)))):
        yield tuple(arm), 0.0, 0.0
    for angle in molecule.angles:
        yield angle, (molecule.angle_stiffness or 0.0) / thermal_energy, molecule.rest_angle(angle)
    for sites in molecule.dihedrals:
        yield (
            sites,
            (molecule.dihedral_stiffness or 0.0) / thermal_energy,
            molecule.rest_twist(sites),
        )


class Assembly:
    """Sites as particles. Those of a molecule have ids that follow its template."""

    def __init__(self, layout: Layout, notes: Notes) -> None:
        self._layout = layout
        self._model = model = layout.model
        self.origin = model.regions[MEMBRANE].origin if MEMBRANE in model.regions else np.zeros(3)
        names = {name: kind for kind, name in enumerate(model.particles)}
        # By molecule, and by site of its template: the kind of particle.
        self.kinds = {
            name: np.array([names[f"{name}:{site.type}"] for site in molecule.sites])
            for name, molecule in model.molecules.items()
        }
        self.population = np.zeros(len(names))
        self.owner = np.full(len(names) + 1, NO_SITE)  # by kind of particle: its molecule
        self._terms = []
        for species, (name, molecule) in enumerate(model.molecules.items()):
            np.add.at(self.population, self.kinds[name], round(molecule.amount(model.space)))
            self.owner[self.kinds[name]] = species
            listed = list(terms_of(molecule, model.units.thermal_energy))
            members = np.array([(*ids, ids[0], ids[0])[:4] for ids, _, _ in listed], int)
            offsets = np.argsort(layout.number[layout.kinds(species)])[members.reshape(-1, 4)]
            self._terms.append(
                (np.array([(len(ids), *rest) for ids, *rest in listed], TERM), offsets)
            )
            if molecule.links and molecule.link_stiffness is None:
                notes.notice(
                    f"Links get {DEFAULT_STIFFNESS:g} kT / (their length)^2, unless it is given."
                )

    def step_bounds(self, diffusion: Array) -> list[Bound]:
        bounds = []
        for name, molecule in self._model.molecules.items():
            points = np.array([site.position for site in molecule.sites])
            for sites, stiffness, _ in terms_of(molecule, self._model.units.thermal_energy):
                mobility = diffusion[self.kinds[name][list(sites)]].sum()
                if len(sites) > 2:
                    # A torque on the shortest arm, to which the sites at the hinge yield twice.
                    arms = np.linalg.norm(np.diff(points[list(sites)], axis=0), axis=1)
                    stiffness *= 2 / arms.min() ** 2
                if stiffness * mobility > 0:
                    time = 1 / (stiffness * mobility)
                    bounds.append(stiffness_bound(time, f"the stiffness of {name}", 4.0))
        return bounds

    def tables(self, species: Array, starts: Array, sites: Array) -> Molecules:
        """For molecules of these species, whose sites begin at `starts`."""
        terms, members = [], []
        for one, (own, offsets) in enumerate(self._terms):
            terms.append(np.tile(own, np.count_nonzero(species == one)))
            members.append((starts[species == one][:, None, None] + offsets).reshape(-1, 4))
        all_terms, all_members = np.concatenate(terms), np.concatenate(members)
        kinds = sites["kind"][all_members[:, 0]]
        number = kinds - self._layout.first_kind[self._layout.species[kinds]]
        batch = (all_members[:, 0] - number) // _SITES_PER_BATCH
        section = 3 * batch + all_terms["size"] - 2
        # Neighbours in the list then share no site, so the processor can overlap them.
        order = np.lexsort((number, section))
        sections = np.arange(3 * (batch.max(initial=-1) + 1) + 1)
        first_of_size = np.searchsorted(section[order], sections)
        all_terms, all_members = all_terms[order], all_members[order]
        term, column = np.nonzero(np.arange(4) < all_terms["size"][:, None])
        owners = all_members[term, column]
        order = np.argsort(owners, kind="stable")
        first_term = np.searchsorted(owners[order], np.arange(len(sites) + 1))
        return Molecules(
            sites,
            np.zeros(len(sites), np.uint32),
            all_terms,
            all_members.astype(np.uint32),
            first_term,
            term[order],
            first_of_size,
            _hinges(all_terms["size"], all_members, first_of_size[3 * np.sort(batch)]),
            _scratch(np.diff(first_of_size)[::3]),
        )

    def poses(
        self, name: str, count: int, positions: Sequence[Any], box: Box, stream: Stream
    ) -> Array:
        """By copy, site and axis: the template at the given positions, and then at random."""
        model, kinds, molecule = self._model, self.kinds[name], self._model.molecules[name]
        template = np.array([site.position for site in molecule.sites])
        template -= template[molecule.reference_site]
        host = model.particles[f"{name}:{molecule.sites[molecule.reference_site].type}"].on
        surface = model.regions[host] if host else None
        given = np.reshape(positions[:count], (-1, 3)) + self.origin
        turns = np.random.default_rng(stream.words)
        poses, waiting = np.zeros((count, len(kinds), 3)), np.arange(count)
        for _ in range(_TRIES):
            drawn = vectors(len(waiting))
            draw_points(box, stream, int(kinds[molecule.reference_site]), drawn)
            origins, is_given = drawn[:, :3], waiting < len(given)
            origins[is_given] = given[waiting[is_given]]
            if surface is None:
                quaternions = turns.normal(size=(len(waiting), 4))
                quaternions[is_given] = 0, 0, 0, 1
                frames = (
                    Rotation.from_quat(quaternions).as_matrix()
                    if len(waiting)
                    else np.zeros((0, 3, 3))
                )
            else:
                # The template's z points to the inside of its surface.
                inward = (
                    surface.origin - origins if surface.shape == "sphere" else surface.direction
                )
                up = np.broadcast_to(
                    inward / np.linalg.norm(inward, axis=-1, keepdims=True), origins.shape
                )
                guess = np.where(is_given[:, None], [1e-9, 1, 2e-9], turns.normal(size=up.shape))
                sideways = np.cross(guess, up)
                sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
                frames = np.stack([sideways, np.cross(up, sideways), up], axis=2)
            trial = origins[:, None] + np.einsum("cij,sj->csi", frames, template)
            if surface and surface.shape == "sphere":
                anchors = [site for site in range(len(kinds)) if molecule.type_of(site).anchor]
                offsets = trial[:, anchors] - surface.origin
                lengths = np.linalg.norm(offsets, axis=2, keepdims=True)
                trial[:, anchors] = surface.origin + offsets * surface.radius / lengths
            poses[waiting] = trial
            misfits = np.zeros(len(waiting) * len(kinds), np.bool_)
            mark_forbidden(
                box,
                np.tile(kinds, len(waiting)),
                np.ascontiguousarray(trial.reshape(-1, 3)),
                misfits,
            )
            waiting = waiting[misfits.reshape(-1, len(kinds)).any(axis=1)]
            if len(waiting) == 0:
                return poses
            if waiting[0] < len(given):
                raise InputError(
                    f"molecules.{name}.positions.{waiting[0]}: puts a site beyond a wall; move it"
                )
        raise InputError(
            f"molecules.{name}: as its sites are drawn, it does not fit between its walls. Enlarge "
            "its room, or draw it more compactly"
        )


def _hinges(sizes: Array, members: Array, batch_starts: Array) -> Array:
    """Find the link along each arm of each angle. All arguments are by term."""

    def keys(ends: Array) -> Array:
        return ends.min(axis=1) << 32 | ends.max(axis=1)

    hinges, links, angles = np.zeros(len(sizes), HINGE), np.flatnonzero(sizes == 2), sizes == 3
    hinges["sign"] = 1
    link_keys, first_with_key = np.unique(keys(members[links, :2]), return_index=True)
    for start, field in enumerate(("first", "second")):
        arms = members[angles, start : start + 2]
        found = links[first_with_key[np.searchsorted(link_keys, keys(arms))]]
        hinges[field][angles] = found - batch_starts[angles]
        hinges["sign"][angles] *= np.where(members[found, 0] == arms[:, 0], 1, -1)
    return hinges


def _scratch(links_by_batch: Array) -> Array:
    rows, groups = min(len(links_by_batch), MOST_THREADS), links_by_batch.max(initial=0) // 4 + 2
    return vectors(rows * groups * NUMBERS_PER_LINK).reshape(rows, 4 * groups * NUMBERS_PER_LINK)
