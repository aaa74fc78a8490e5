"""Closed forms and rate conversions. Arguments are plain numbers in any consistent units."""

from jostle.theory.crowding import contact_value, insertion_probability, long_time_diffusion
from jostle.theory.greens import (
    greens_contact_time,
    greens_full,
    greens_radial,
    greens_small_time,
    greens_survival,
)
from jostle.theory.rates import (
    collins_kimball_rate,
    effective_volume,
    erban_chapman_rate,
    intrinsic_rate,
    shell_rate,
    smoluchowski_rate,
    stokes_einstein_diffusion,
    volume_rate,
)
from jostle.theory.reversible_pair import pair_bound_probability, pair_density
from jostle.theory.stepping import stepped_limit, stepped_rate, stepped_volume_rate

__all__ = [
    "collins_kimball_rate",
    "contact_value",
    "effective_volume",
    "erban_chapman_rate",
    "greens_contact_time",
    "greens_full",
    "greens_radial",
    "greens_small_time",
    "greens_survival",
    "insertion_probability",
    "intrinsic_rate",
    "long_time_diffusion",
    "pair_bound_probability",
    "pair_density",
    "shell_rate",
    "smoluchowski_rate",
    "stepped_limit",
    "stepped_rate",
    "stepped_volume_rate",
    "stokes_einstein_diffusion",
    "volume_rate",
]
