"""The whole potential between two species, and the figures that the methods need of it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from jostle.theory.curve import Curve
from jostle.theory.rates import ball_volume, effective_volume, gauss_nodes


@dataclass(frozen=True)
class PairPotential:
    """A harmonic repulsion from `contact` inwards, plus a smooth curve. Energies are in kT."""

    contact: float = 0.0
    stiffness: float = 0.0
    curve: Curve | None = None

    def __bool__(self) -> bool:
        return bool(self.stiffness or self.curve)

    @property
    def reach(self) -> float:
        return max(
            self.contact if self.stiffness else 0.0, self.curve.cutoff if self.curve else 0.0
        )

    def energy(self, radii: np.ndarray) -> np.ndarray:
        overlap = np.maximum(self.contact - radii, 0.0)
        return self.stiffness / 2 * overlap**2 + (self.curve(radii) if self.curve else 0.0)

    def force(self, radii: np.ndarray) -> np.ndarray:
        overlap = np.maximum(self.contact - radii, 0.0)
        return self.stiffness * overlap - (self.curve(radii, 1) if self.curve else 0.0)

    def relaxation_time(self, diffusion: float) -> float:
        """1 / (k D) for an overlap; or less, so that a step cannot jump over the potential."""
        return min(1 / self.curvature, 0.25 * self.reach**2) / diffusion

    def boltzmann_volume(self, distance: float, dimension: int) -> float:
        """V_eff."""
        return _boltzmann_volume(self, distance, dimension)

    def _integrate(self, distance: float, dimension: int) -> float:
        if self.curve is None:
            return effective_volume(
                distance, contact=self.contact, stiffness=self.stiffness, dimension=dimension
            )
        breaks = np.minimum([0.0, self.contact, self.curve.start, self.reach, distance], distance)
        radii, weights = gauss_nodes(list(breaks), lambda span: 200)
        surface = dimension * ball_volume(1.0, dimension) * radii ** (dimension - 1)
        return float(weights @ (surface * np.exp(-self.energy(radii))))

    def capture_distance(self, core: float, dimension: int = 3) -> float:
        """The plain core that captures as many as a core under the smooth curve does (Debye)."""
        if self.curve is None:
            return core
        reach = max(self.curve.cutoff, core)
        radii, weights = gauss_nodes([core, reach], lambda span: 400)
        if dimension == 2:
            return float(reach * np.exp(-weights @ (np.exp(self.curve(radii)) / radii)))
        return float(1 / (weights @ (np.exp(self.curve(radii)) / radii**2) + 1 / reach))

    @cached_property
    def _profile(self) -> tuple[np.ndarray, np.ndarray]:
        radii = np.linspace(0, self.reach, 8001)
        return radii, self.energy(radii)

    def lowest(self, distance: float = np.inf) -> float:
        """The least energy within `distance`, or zero if none is negative."""
        radii, energies = self._profile
        return float(energies[radii <= distance + radii[1]].min(initial=0.0))

    def innermost(self, energy: float) -> float:
        """The shortest distance at which the energy is below the given one."""
        radii, energies = self._profile
        return float(radii[max(int(np.argmax(energies < energy)) - 1, 0)])

    @cached_property
    def curvature(self) -> float:
        """The stiffness that limits a time step: U'', weighted by itself and by Boltzmann."""
        if self.curve is None:
            return self.stiffness
        radii, energies = self._profile
        bend = np.abs(self.curve(radii, 2) + self.stiffness * (radii < self.contact))
        weights = bend * radii * np.exp(self.lowest() - energies)
        felt = weights @ bend / weights.sum() if weights.any() else 0.0
        # A straight ramp has no curvature, but its force must not outrun the noise.
        visited = radii * np.exp(self.lowest() - energies)
        return float(max(felt, visited @ self.force(radii) ** 2 / visited.sum(), 1 / self.reach**2))

    @cached_property
    def steepest(self) -> float:
        """The largest U'' that a pair meets, up to 10 kT above the bottom."""
        radii, energies = self._profile
        bend = (self.curve(radii, 2) if self.curve else 0) + self.stiffness * (radii < self.contact)
        return float(bend[energies < self.lowest() + 10].max(initial=self.curvature))

    def kink(self, closest: float) -> float:
        """F² where a wall or the cut-off ends it abruptly, weighted by Boltzmann."""
        ends = np.array([0.0, closest, self.reach * (1 - 1e-9)])
        weights = np.exp(np.minimum(self.lowest() - self.energy(ends), 0.0))
        return float((weights * self.force(ends) ** 2).max())

    @cached_property
    def cohesion(self) -> float:
        """What attraction takes from the second virial coefficient, over what repulsion gives."""
        radii, energies = self._profile
        mayer = np.expm1(np.minimum(-energies, 50.0)) * radii**2
        return float(mayer[mayer > 0].sum() / max(-mayer[mayer < 0].sum(), 1e-300))

    @cached_property
    def collapses(self) -> bool:
        """Whether a heap of any size gains from one more particle (Ruelle's instability)."""
        radii, energies = self._profile
        return bool(energies @ radii**2 < 0)

    @cached_property
    def core(self) -> float:
        """The diameter of the hard spheres that exclude as much (Barker & Henderson)."""
        radii, energies = self._profile
        bottom = int(np.argmin(energies))
        return float(-np.expm1(energies[bottom] - energies[:bottom]).sum() * radii[1])


_boltzmann_volume = lru_cache(maxsize=4096)(PairPotential._integrate)
