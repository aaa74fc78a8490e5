"""A fast reaction from 10 nM to 100 µM under `greens`, beside `hard` and E-Cell4's `egfrd`.

A + B <-> C runs in equilibrium with 100 of each, k_a = 9 k_D, contact at 5 nm and 1 µm²/s for each
species. `greens` takes its default step, and `hard` the longest at which its steady rate is within
1%. Given measured rates, `hard` makes up for a longer step, though a pair's time course is then
off; that is timed too. E-Cell4 gets the best of several settings. Then the cost of a replicate.
"""

import itertools
import math
import time
import warnings
from collections.abc import Iterator

import jostle
from benchmarks.harness import Figure, cpu_seconds, jostle_steps, seconds_per_step
from jostle import theory

MICROMOLAR = 6.02214e-7  # per nm³
COUNT, CONTACT, DIFFUSION = 100, 5.0, 1.0  # in nm and µs
K_D = theory.smoluchowski_rate(CONTACT, 2 * DIFFUSION)
K_A = 9 * K_D
PER_SECOND = "CPU seconds per simulated second"


def binding(micromolar: float) -> jostle.Model:
    density = micromolar * MICROMOLAR
    sphere = {"radius": CONTACT / 2, "diffusion": DIFFUSION, "count": COUNT}
    rates = {"rates": "intrinsic", "rate": K_A, "reverse_rate": K_A * density}
    return jostle.Model(
        units={"length": "nm", "time": "us"},
        space={"size": [(COUNT / density) ** (1 / 3)] * 3},
        species=dict.fromkeys("ABC", sphere),
        reactions=[{"equation": "A + B <-> C", **rates}],
        run={"duration": 1e4, "sample": 1e4},
    )


def _hard_steps(model: jostle.Model) -> tuple[float, float]:
    """The longest round step that `hard` takes at all, and the longest within 1%."""
    taken = []
    for power, digit in itertools.product(range(0, -6, -1), (5, 2, 1)):
        try:
            report = jostle.check(model, method="hard", dt=digit * 10.0**power)
        except jostle.InputError:
            continue
        taken.append(digit * 10.0**power)
        if report.reactions[0].bulk_rate <= 1.01 * theory.collins_kimball_rate(
            K_A, CONTACT, 2 * DIFFUSION
        ):
            break
    return taken[0], taken[-1]


def _cost(model: jostle.Model, method: str, dt: float, steps: int) -> float:
    model = model.replace({"run.method": method, "run.dt": dt, "run.sample": dt * steps / 10})
    with warnings.catch_warnings(action="ignore", category=jostle.JostleWarning):
        return seconds_per_step(jostle_steps(model), steps, repeats=2) / dt * 1e6


def _egfrd_cost(model: jostle.Model, cells: int, step_factor: float) -> float:
    from ecell4_base import core, egfrd

    species, network = [core.Species(name) for name in "ABC"], core.NetworkModel()
    for name in "ABC":
        network.add_species_attribute(core.Species(name, CONTACT / 2, DIFFUSION))
    parting = model.reactions[0].reverse_rate
    network.add_reaction_rule(core.create_binding_reaction_rule(*species, K_A))
    network.add_reaction_rule(
        core.create_unbinding_reaction_rule(species[2], *species[:2], parting)
    )
    generator = core.GSLRandomNumberGenerator(1)
    world = egfrd.World(core.Real3(*model.space.size), core.Integer3(*[cells] * 3), generator)
    world.bind_to(network)
    for one in species:
        world.add_molecules(one, COUNT)
    simulator = egfrd.Simulator(world, network, step_factor)

    def run_for(seconds: float) -> tuple[float, float]:
        started, before = time.process_time(), simulator.t()
        while time.process_time() - started < seconds:
            for _ in range(50):
                simulator.step()
        return time.process_time() - started, simulator.t() - before

    run_for(0.2)
    spent, simulated = run_for(0.6)
    return spent / simulated * 1e6


def _replicates() -> Iterator[Figure]:
    pair = {"species.A.positions": [[0, 0, 0]], "species.B.positions": [[CONTACT, 0, 0]]}
    model = binding(1).replace(
        {f"species.{name}.count": None for name in "ABC"}
        | {**pair, "space.boundary": "open", "observe.positions": True}
        | {"run.method": "greens", "run.dt": 0.1, "run.sample": 0.1}
    )
    jostle_steps(model)(20)
    seconds = cpu_seconds(lambda: jostle_steps(model, replicates=100_000)(20))
    yield Figure("100,000 pairs, positions at each of 20 steps", seconds, "s", at_most=20)


def measure() -> Iterator[Figure]:
    longest, accurate = _hard_steps(binding(1))
    for micromolar in (0.01, 0.1, 1, 10, 100):
        model, label = binding(micromolar), f"{micromolar:g} µM"
        dt = jostle.check(model, method="greens").dt
        own = _cost(model, "greens", dt, 10 * math.ceil(30_000 / micromolar**0.7))
        yield Figure(f"{label}: greens, dt = {dt:g} µs", own, PER_SECOND)
        gain = _cost(model, "hard", accurate, 50_000) / own
        target = 100 if micromolar == 1 else None
        yield Figure(f"  gain over hard, dt = {accurate:g} µs", gain, "times", at_least=target)
        gain = _cost(model, "hard", longest, 30_000) / own
        yield Figure(f"  gain over hard at its longest, dt = {longest:g} µs", gain, "times")
        settings = itertools.product((4, 7), (1e-5, 1e-3))
        gain = min(_egfrd_cost(model, *setting) for setting in settings) / own
        yield Figure("  gain over egfrd", gain, "times", at_least=1 if micromolar >= 1 else None)
    yield from _replicates()
