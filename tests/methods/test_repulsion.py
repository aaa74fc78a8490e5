import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, warnings_allowed
from scipy import integrate

import jostle
from jostle.validation import schoeneberg


def repulsion(stiffness, **more):
    return [{"kind": "repulsion", "stiffness": stiffness, **more}]


def boltzmann_volume(limit, contact, stiffness, dimension=3, start=0.0):
    surface = 4 * np.pi if dimension == 3 else 2 * np.pi

    def shell(r):
        return surface * r ** (dimension - 1) * np.exp(-stiffness / 2 * max(contact - r, 0) ** 2)

    return integrate.quad(shell, start, limit, points=[min(max(contact, start), limit)])[0]


def free_volume(side, contact, stiffness, dimension=3):
    ball = boltzmann_volume(contact, 0, 0, dimension)
    return side**dimension - ball + boltzmann_volume(contact, contact, stiffness, dimension)


@pytest.mark.slow
def test_one_pair_has_the_boltzmann_distribution():
    model = make_model(
        {
            "A": {"radius": 0.4, "diffusion": 0.7, "count": 1},
            "B": {"radius": 0.8, "diffusion": 0.3, "count": 1},
        },
        size=[3] * 3,
        potentials=repulsion(6),
        observe={"positions": True},
    )
    table = run(model, "soft", dt=5e-4, duration=12_000, sample=0.2).positions
    points = table[["x", "y", "z"]].to_numpy()
    distance = np.linalg.norm((points[::2] - points[1::2] + 1.5) % 3 - 1.5, axis=1)
    limits = np.array([0.9, 1.2, 1.5])
    expected = [boltzmann_volume(limit, 1.2, 6) for limit in limits]
    within = block_means(distance[:, None] < limits, 100)
    assert_mean(within, np.divide(expected, free_volume(3, 1.2, 6)), resolves=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "partner"), [(3, "B"), (2, "B"), (3, "A")])
def test_bound_probability_of_one_repelling_pair(dimension, partner):
    like = partner == "A"
    model = make_model(
        {
            "A": {"radius": 0.5, "diffusion": 0.6, "count": 1 + like},
            "B": {"radius": 0.5, "diffusion": 0.4, "count": 1 - like},
            "C": {"radius": 0.6, "diffusion": 0.1},
        },
        [
            {
                "equation": f"A + {partner} <-> C",
                "rates": "volume",
                "distance": 1.1,
                "rate": 8,
                "reverse_rate": 1,
            }
        ],
        size=[3] * dimension,
        potentials=repulsion(20),
    )
    bound = run(model, "soft", dt=0.004, duration=50_000, sample=1).counts.sel(species="C")[0]
    odds = 8 * boltzmann_volume(1.1, 1, 20, dimension) / free_volume(3, 1, 20, dimension)
    assert_mean(block_means(bound, 100), odds / (1 + odds), resolves=0.025)


def test_conversion_to_a_larger_particle_pays_for_its_room():
    model = make_model(
        {
            "A": {"radius": 0.2, "diffusion": 1, "count": 1},
            "B": {"radius": 1.0, "diffusion": 1},
            "X": {"radius": 0.5, "diffusion": 0, "count": 1},
        },
        [{"equation": "A <-> B", "rate": 3, "reverse_rate": 2}],
        size=[3] * 3,
        potentials=repulsion(20),
    )
    large = run(model, "soft", dt=0.001, duration=12_000, sample=0.5).counts.sel(species="B")[0]
    odds = 1.5 * free_volume(3, 1.5, 20) / free_volume(3, 0.7, 20)
    assert_mean(block_means(large, 100), odds / (1 + odds), resolves=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["volume", "macroscopic"])
def test_exchange_between_unequal_particles_keeps_its_equilibrium(rates):
    model = make_model(
        {
            "A": {"radius": 0.3, "diffusion": 1, "count": 1},
            "B": {"radius": 0.6, "diffusion": 0.5},
            "E": {"radius": 0.5, "diffusion": 0.2, "count": 1},
        },
        [
            {
                "equation": "E + A <-> B + E",
                "rates": rates,
                "distance": 1.2,
                "rate": 6,
                "reverse_rate": 4,
            }
        ],
        size=[2.5] * 3,
        potentials=repulsion(20),
    )
    with warnings_allowed():
        result = run(model, "soft", dt=0.001, duration=25_000, sample=1)
    odds = 1.5 * free_volume(2.5, 1.1, 20) / free_volume(2.5, 0.8, 20)
    if rates == "volume":
        odds *= boltzmann_volume(1.2, 0.8, 20) / boltzmann_volume(1.2, 1.1, 20)
    assert_mean(
        block_means(result.counts.sel(species="B")[0], 100), odds / (1 + odds), resolves=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize(("balanced", "fraction"), [(True, 0.755), (False, 0.724)])
def test_bound_fraction_at_30_percent_volume(balanced, fraction):
    """The reference values have a standard error of 0.003, and are for the same faster rates."""
    changes = {
        "space.size": [50, 50, 50],
        "species.A.count": 295,
        "species.B.count": 295,
        "reactions.0.rate": "2e7 /s",
        "reactions.0.reverse_rate": "1e6 /s",
        "reactions.0.detailed_balance": balanced,
        "observe": {},
    }
    model = jostle.example("crowded_binding").replace(changes)
    bound = run(model, "soft", duration="40 us").counts.sel(species="C", time=slice(3000, None))[0]
    assert_mean(block_means(bound / 295, 24), fraction, expected_error=0.003, resolves=0.03)


def all_pairs_energy(rows, radii, stiffness, side):
    points, radius = rows[["x", "y", "z"]].to_numpy(), rows.species.map(radii).to_numpy(float)
    distance = np.linalg.norm((points[:, None] - points + side / 2) % side - side / 2, axis=2)
    overlap = np.maximum(radius[:, None] + radius - distance, 0)
    names = rows.species.to_numpy(str)
    return np.triu(stiffness(names[:, None], names) * overlap**2 / 2, 1).sum()


def test_energy_adds_potentials_and_skips_pairs_that_may_overlap():
    radii = {"A": 0.5, "B": 1.0, "P": 0.0}
    model = make_model(
        {name: {"radius": radius, "diffusion": 1, "count": 60} for name, radius in radii.items()},
        space={"may_overlap": [["B", "B"]]},
        potentials=repulsion(2) + repulsion(3, between=[["B", "A"]]),
        observe={"positions": True, "energy": True},
    ).replace({"units.energy": "kJ/mol"})
    result = run(model, "soft", dt=0.001, duration=0.2, sample=0.1)

    def stiffness(one, two):
        pair = np.char.add(one, two)
        return 2 * (pair != "BB") + 3 * np.isin(pair, ["AB", "BA"])

    frames = result.positions.groupby("time")
    expected = [all_pairs_energy(rows, radii, stiffness, 10) for _, rows in frames]
    assert result.energy[0].values == pytest.approx(expected, rel=1e-12)
    assert result.energy.attrs["units"] == "kJ/mol"


@pytest.mark.slow
@pytest.mark.parametrize(("stiffness", "dt"), [(80, 1e-4), (2000, 4e-6)])
def test_random_starts_are_at_equilibrium_by_time_zero(stiffness, dt):
    model = make_model(
        {"A": {"radius": 0.5, "diffusion": 1, "count": 130}},
        size=[6] * 3,
        potentials=repulsion(stiffness),
        observe={"energy": True},
    )
    long = run(model, "soft", dt=dt, duration=dt * 1e5, sample=dt * 100).energy[0, 200:]
    blocks = block_means(long, 20)
    starts = run(model, "soft", dt=dt, duration=dt, replicates=200, seed=2).energy[:, 0]
    error = blocks.std(ddof=1) / np.sqrt(len(blocks))
    assert_mean(starts, blocks.mean(), expected_error=error, resolves=0.2)
    raw = run(model, "soft", dt=dt, duration=dt, changes={"run.relax": False}).energy[0, 0]
    assert raw > 5 * blocks.mean()


def test_relaxation_leaves_given_positions_alone():
    species = {
        "A": {"radius": 1, "diffusion": 1, "positions": [[0, 0, 0], [0.5, 0, 0]]},
        "B": {"radius": 0.5, "diffusion": 0, "count": 400},
    }
    result = run(make_model(species, observe={"positions": True}), "soft", duration=1e-4)
    start = result.positions.query("time == 0")
    assert start.x[:2].tolist() == [0, 0.5]
    assert np.linalg.norm(start[["x", "y", "z"]][2:], axis=1).min() > 1
    assert "stiffness 100 kT" in " ".join(result.notices)


@pytest.mark.slow
@pytest.mark.parametrize("case", schoeneberg.CROWDS[:3], ids=str)
def test_crowded_diffusion_constants(case):
    slopes = schoeneberg.slopes(schoeneberg.displacements(case, 40_000 // case.particles))
    assert_mean(slopes, case.expected, expected_error=case.errors, resolves=0.08)


def test_monte_carlo_relaxes_a_plain_start():
    model = make_model({"A": {"radius": 0.5, "diffusion": 1, "count": 200}}, size=[8] * 3)
    brief = {"dt": 1e-4, "duration": 1e-4, "sample": 1e-4, "replicates": 12}
    raw, by_steps, by_sweeps = (
        run(model, "soft", changes={"run.relax": how, "observe.energy": True}, **brief).energy[:, 0]
        for how in (False, True, "mc")
    )
    assert by_sweeps.max() < raw.min() / 5
    assert_mean(by_sweeps - by_steps, 0, resolves=None)
