"""Which species of `soft` take the step of second order, and what that does to the limits on dt.

One that feels no force keeps Euler's step, which is exact for it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.model.units import TIME
from jostle.setup.contacts import Contacts
from jostle.setup.timing import Bound

if TYPE_CHECKING:
    from jostle.methods.brownian.method import VolumeMethod

# Of the limit beyond which the user is warned, over that of a chosen step.
_TOLERABLE = 5 / 3
# Two positions n steps apart have moved for n - 1/2 steps, which these keep to 2% and to 5%.
_STEPS_PER_TRACK_POINT, _FEWEST_PER_TRACK_POINT = 25, 10
_TRACKS = "positions that are so few steps apart"
# The first step from time 0 is Euler's, whose error takes so many to fade.
_SETTLING_STEPS = 6


def _feels_forces(method: "VolumeMethod") -> Array:
    count, potentials, walls = len(method.names), method.potentials, method.box.regions.walls
    feels = potentials.pairs["reach"][:count].any(axis=1) | (
        np.arange(count) >= len(method.model.species)
    ) * bool(method.model.molecules)
    if len(walls):
        feels |= potentials.external["reach"][:count].any(axis=1)
        feels |= walls["stiffness"][:count].any(axis=1)
    return np.append(feels & (method.diffusion > 0), False)


def _at_surfaces(method: "VolumeMethod", contacts: Contacts, is_smooth: Array) -> Iterator[Bound]:
    """Such a step cannot be split at an absorber's rim, and a product does not inherit its z."""
    for species in np.flatnonzero(is_smooth).tolist():
        diffusion, name = float(method.diffusion[species]), method.names[species]
        if method.geometry.absorbers(species):
            walls = method.box.regions.walls[species]
            time = walls["flat_within"][walls["absorbs"] > 0].min() ** 2 / (2 * diffusion)
            yield Bound(time, 9 * time, f"the size of what absorbs {name}")
        yield from contacts.gentle_bounds(species, diffusion)


def choose_integrator(
    method: "VolumeMethod", contacts: Contacts, bounds: Sequence[Bound]
) -> list[Bound]:
    """Set `method.is_smooth`. `bounds` are those of Euler's step; returns those that then hold."""
    run, sample, is_smooth = method.model.run, method.schedule.sample, _feels_forces(method)
    if run.integrator == "euler" or not is_smooth.any():
        return list(bounds)
    limits, observe = list(_at_surfaces(method, contacts, is_smooth)), method.model.observe
    eulers = run.dt or min([sample, *(bound.good for bound in bounds)])
    has_tracks = observe.sites or {*observe.positions, *observe.tracks} & {
        *np.compress(is_smooth[:-1], method.names)
    }
    if has_tracks and not run.dt:
        limits.append(Bound(sample / _STEPS_PER_TRACK_POINT, math.inf, _TRACKS, is_sharp=True))
    causes = [limit.cause for limit in limits if limit.good < eulers]
    is_dense = has_tracks and run.dt and sample < _FEWEST_PER_TRACK_POINT * run.dt * (1 - 1e-9)
    if is_dense and all(eulers <= bound.good for bound in bounds if bound.gain):
        causes.append(_TRACKS)
    if causes and not run.integrator:
        method.notes.notice(f"soft takes Euler's step, which is better for {causes[0]}.")
        return list(bounds)
    if is_dense:
        method.notes.notice(
            "Between two samples of the positions, particles move for half a step less than "
            f"run.sample = {method.model.units.show(sample, TIME)}. For displacements at short "
            'lags, shorten run.dt, or set run.integrator = "euler".'
        )
    if not run.dt and (observe.energy or observe.msd or observe.rdf):
        limits.append(
            Bound(
                max(sample / _SETTLING_STEPS, eulers), math.inf, "the first sample", is_sharp=True
            )
        )
    method.is_smooth = is_smooth
    return [*map(_lengthened, bounds), *limits]


def _lengthened(bound: Bound) -> Bound:
    if bound.gain is None:
        return bound
    good = bound.gain * bound.good
    return Bound(good, max(_TOLERABLE * good, bound.tolerable), bound.cause, is_sharp=True)
