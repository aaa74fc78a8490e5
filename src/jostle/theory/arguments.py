"""Checks on the arguments of the public formulas. NaN passes neither."""

import math

from jostle.errors import InputError


def require_positive(**arguments: float) -> None:
    for name, value in arguments.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} = {value}: must be a finite number above zero")


def require_non_negative(**arguments: float) -> None:
    """Infinity is allowed: it stands for a reaction at first encounter."""
    for name, value in arguments.items():
        if not value >= 0:
            raise InputError(f"{name} = {value}: must be zero or more")


def require_below_limit(k_on: float, limit: float) -> None:
    require_non_negative(k_on=k_on)
    if k_on >= limit:
        raise InputError(f"k_on = {k_on:.6g}: must be below the diffusion limit, {limit:.6g}")
