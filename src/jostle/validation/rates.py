"""Do measured rates come back out? Equilibrium constants to 1%, and steady rates to 2%.

The test suite runs the quicker of these experiments. Units are those of the reaction distance
and the relative diffusion constant.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import jostle
from jostle import theory
from jostle.validation.findings import Estimate, mean_of
from jostle.validation.sheet import Sheet
from jostle.validation.tools import LATTICE_SUM, UNITS, constant_from, master_equation, run

REPULSION: dict[str, Any] = {"contact": 0.8, "stiffness": 40.0}


class Case(NamedTuple):
    method: str
    step: float  # of the pair's separation along one axis
    share: float  # of the diffusion limit
    like: bool = False  # A + A, not A + B
    repelling: bool = False

    @property
    def dt(self) -> float:
        return self.step**2 / 2

    @property
    def k_on(self) -> float:
        """Per pair."""
        potential: dict[str, Any] = REPULSION if self.repelling else {}
        return self.share * theory.stepped_limit(1, 1, self.dt, **potential)

    def __str__(self) -> str:
        kind = ("A + A" if self.like else "A + B") + ", repelling" * self.repelling
        return f"{self.method}, {kind}, step {self.step:g}, {self.share:.0%} of the limit"


def _model(case: Case, side: float, species: dict, reactions: list, **space: list) -> jostle.Model:
    radius = REPULSION["contact"] / 2 * case.repelling
    repulsion = {"kind": "repulsion", "stiffness": REPULSION["stiffness"]}
    return jostle.Model(
        units=UNITS,
        space={"size": [side] * 3, **space},
        species={name: {"radius": radius, **entry} for name, entry in species.items()},
        potentials=[repulsion] * case.repelling,
        reactions=reactions,
        run={"method": case.method, "dt": case.dt, "seed": 1},
    )


def _run(model: jostle.Model, duration: float, sample: float) -> jostle.Result:
    assert model.run.dt
    sample = math.ceil(sample / model.run.dt) * model.run.dt
    return run(model, sample * (duration // sample), sample)


class Equilibrium(NamedTuple):
    ratio: float  # measured K over k_on / k_off
    error: float
    complexes: np.ndarray  # nearly independent samples
    expected: np.ndarray


def equilibrium(case: Case, lifetimes: float) -> Equilibrium:
    """A few molecules bind and part for so many lifetimes of a complex."""
    side = 4.0
    volume, k_on = side**3, case.k_on / (2 if case.like else 1)
    # Repelling molecules would crowd each other, so there it is one pair, with less room.
    first, second = (6, None) if case.like else (4, 5)
    if case.repelling:
        first, second = (2, None) if case.like else (1, 1)
        room = theory.effective_volume(1, **REPULSION)
        volume -= 4 / 3 * math.pi - room
    ratio = (0.5 if case.like else 1.0) if case.repelling else (0.2 if case.like else 0.4)
    k_off = k_on / (ratio * volume)
    model = _model(
        case,
        side,
        {
            "A": {"diffusion": 0.5 if case.like else 0.7, "count": first},
            "B": {"diffusion": 0.3, "count": second or 0},
            "C": {"diffusion": 0.2},
        },
        [
            {
                "equation": "A + A <-> C" if case.like else "A + B <-> C",
                "rate": k_on,
                "reverse_rate": k_off,
                "distance": 1,
            }
        ],
    )
    sample = max(0.25 / k_off, case.dt)
    series = _run(model, lifetimes * 4 * sample, sample).counts.sel(species="C").values[0, 40:]
    blocks = series[: len(series) // 100 * 100].reshape(100, -1).mean(axis=1)
    found, error, _ = constant_from(mean_of(blocks), first, second, ratio)
    return Equilibrium(found, error, series[::12], master_equation(first, second, ratio))


def steady_rate(case: Case, molecules: int) -> tuple[float, float]:
    """The measured association rate over k_on, and its error, from lifetimes around one trap."""
    side = 12.0 + 2 * case.step * (case.step < 5)
    model = _model(
        case,
        side,
        {"A": {"diffusion": 0, "count": 1}, "B": {"diffusion": 1, "count": molecules}},
        [{"equation": "A + B -> A", "rate": case.k_on, "distance": 1}],
        may_overlap=[["B", "B"]],
    ).replace({"observe.events": True})
    volume = side**3
    events = _run(model, 30 * volume / case.k_on, volume / case.k_on).events
    if len(events) != molecules:
        raise jostle.RunError(f"{molecules - len(events)} molecules were never trapped")
    # What the periodic images add to 1/k: for discrete steps, a sum over wave vectors.
    inverse = events.time.mean() / volume - _image_term(case, side)
    error = events.time.std() / math.sqrt(molecules) / volume
    return 1 / (inverse * case.k_on), error / inverse


def _image_term(case: Case, side: float) -> float:
    if case.step < side / 5:
        return -LATTICE_SUM / (4 * math.pi * side)
    # Every step forgets the position, so no neighbourhood is depleted, as it is in open space.
    return -case.dt * special.zeta(1.5) / (2 * math.pi * case.step**2) ** 1.5


EQUILIBRIA = [
    *(Case("ssa", 1, 0.5, like) for like in (False, True)),
    *(
        Case("doi", step, share, like)
        for step in (0.1, 1, 10)
        for share in (0.2, 0.8)
        for like in (False, True)
    ),
    Case("soft", 0.3, 0.8),
    Case("soft", 0.3, 0.1, like=True),
    Case("soft", 0.07, 0.8, repelling=True),
    Case("soft", 0.1, 0.2, like=True, repelling=True),
]
STEADY_RATES = [
    *(Case("doi", step, share) for step in (0.1, 1, 10) for share in (0.3, 0.8)),
    Case("soft", 0.3, 0.8),
    Case("soft", 0.1, 0.8, repelling=True),
]


def _judge(sheet: Sheet, case: Case, ratio: Estimate, target: float) -> None:
    """Only the full level has the samples to resolve the target."""
    resolves = target if sheet.effort > 1 else 0.05
    sheet.compare(str(case), ratio, 1, "the typed value", within=target, resolves=resolves)


def equilibria(sheet: Sheet) -> None:
    for case in EQUILIBRIA:
        lifetimes = (35_000 if case.repelling else 13_000) * (30 if sheet.effort > 1 else 1)
        _judge(sheet, case, Estimate(*equilibrium(case, lifetimes)[:2]), 0.01)


def steady_rates(sheet: Sheet) -> None:
    for case in STEADY_RATES:
        _judge(sheet, case, Estimate(*steady_rate(case, 7500 * sheet.effort)), 0.02)
