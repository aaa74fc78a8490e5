"""5,000 reacting spheres at 17% of the volume under `hard`, beside E-Cell4's `bd`.

Both run A + B <-> C from the same start, with the same step. E-Cell4 gets the best of several
cell grids. Then the cost of implicit crowders is set against their number, and against explicit
ones.
"""

import functools
import math
from collections.abc import Iterator

import jostle
from benchmarks.harness import Figure, cpu_seconds, jostle_steps, seconds_per_step

PARTICLES = 5000
SIDE = (PARTICLES * math.pi / 6 / 0.17) ** (1 / 3)
UNITS = {"length": "nm", "time": "ns"}


def binding(count: int, dt: float, **tables: object) -> jostle.Model:
    """Lengths are in contact distances, and the pair's diffusion constant is 1."""
    partner = {"radius": 0.5, "diffusion": 0.5, "count": count // 2}
    return jostle.Model(
        units=UNITS,
        space={"size": [SIDE] * 3},
        species={"A": partner, "B": partner, "C": {"radius": 0.63, "diffusion": 0.4}},
        reactions=[
            {"equation": "A + B <-> C", "rates": "intrinsic", "rate": 0.2, "reverse_rate": 1}
        ],
        run={"method": "hard", "dt": dt},
        **tables,
    )


def _ecell_step(model: jostle.Model, start: jostle.Result, cells: int) -> float:
    from ecell4_base import bd, core

    # Bare species, with their attributes in the network alone, are its faster form.
    species = {name: core.Species(name) for name in model.species}
    (reaction,), network = model.reactions, core.NetworkModel()
    for name, entry in model.species.items():
        network.add_species_attribute(core.Species(name, entry.radius, entry.diffusion))
    parts = species["A"], species["B"]
    network.add_reaction_rule(
        core.create_binding_reaction_rule(*parts, species["C"], reaction.rate)
    )
    network.add_reaction_rule(
        core.create_unbinding_reaction_rule(species["C"], *parts, reaction.reverse_rate)
    )
    world = bd.World(core.Real3(SIDE, SIDE, SIDE), core.Integer3(cells, cells, cells))
    world.bind_to(network)
    for row in start.positions.query("time == 0").itertuples():
        world.new_particle(
            species[row.species], core.Real3(row.x, row.y, row.z) + world.edge_lengths() / 2
        )
    assert world.num_particles() == PARTICLES
    simulator = bd.Simulator(world, network)
    simulator.set_dt(model.run.dt)
    return min(cpu_seconds(lambda: [simulator.step() for _ in range(15)]) for _ in range(3)) / 15


def _beside_ecell(dt: float) -> Iterator[Figure]:
    model = binding(PARTICLES, dt)
    start = jostle_steps(model.replace({"observe.positions": True, "run.sample": dt}))(1)
    # Its cells must be as wide as the largest sphere.
    finest = int(SIDE / 1.26)
    peer = min(_ecell_step(model, start, cells) for cells in (finest, finest * 3 // 4))
    own = seconds_per_step(jostle_steps(model, changes={"run.relax": False}), 3000)
    yield Figure(f"E-Cell4 bd, dt = {dt:g} R^2/D", peer / PARTICLES * 1e9, "ns per particle-step")
    yield Figure("Jostle hard", own / PARTICLES * 1e9, "ns per particle-step")
    yield Figure("speed-up", peer / own, "times", at_least=10)


@functools.cache
def _crowded_step(radius: float, implicit: bool) -> float:
    """200 reactants among crowders that fill 20% of the volume."""
    crowders = {"radius": radius, "diffusion": 0.5, "fraction": 0.2, "implicit": implicit}
    model = binding(200, 1e-4, crowders=[crowders])
    return seconds_per_step(jostle_steps(model), 100_000 if implicit else 3000)


def measure() -> Iterator[Figure]:
    for dt in (1e-5, 1e-4, 1e-3):
        yield from _beside_ecell(dt)
    few, many = _crowded_step(1.0, True), _crowded_step(0.5, True)
    yield Figure("cost of 5,900 implicit crowders over 740", many / few, "times", at_most=1.3)
    yield Figure("gain over 5,900 explicit crowders", _crowded_step(0.5, False) / many, "times")
