"""What each method's results are like. Code outside `methods/` asks this, and never a name."""

from typing import NamedTuple


class Traits(NamedTuple):
    is_stochastic: bool = True
    has_space: bool = True  # and so a step
    has_time: bool = True  # or else its clock only counts sweeps
    excludes_volume: bool = True
    chooses_distances: bool = False
    has_integrators: bool = False
    has_sites: bool = False  # whether it runs multi-site molecules
    has_schemes: bool = False
    only_molecules: bool = False  # whether its particles are all sites, with the ids of a table


_STIRRED = Traits(has_space=False, excludes_volume=False)
TRAITS: dict[str | None, Traits] = {
    "ode": _STIRRED._replace(is_stochastic=False),
    "ssa": _STIRRED._replace(has_sites=True),
    "doi": Traits(excludes_volume=False, chooses_distances=True, has_schemes=True),
    "soft": Traits(chooses_distances=True, has_integrators=True, has_sites=True),
    "mc": Traits(has_time=False, has_sites=True),
    "hard": Traits(),
    "greens": Traits(),
    "springs": Traits(only_molecules=True, has_sites=True),
}


def traits_of(method: str | None) -> Traits:
    return TRAITS.get(method, Traits())
