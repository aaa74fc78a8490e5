"""Faults of input that show only once a method is prepared."""

import tracemalloc
from pathlib import Path

import pytest
from helpers import run

import jostle

FAULTS = Path(__file__).parents[1] / "faults" / "input"
AMOUNT = "species.A.concentration"


@pytest.mark.parametrize(
    ("name", "changes", "complaint"),
    [
        ("stiffness_without_mol", {}, r"^potentials\.0\.stiffness.*kJ/mol"),
        (
            "stiffness_without_mol",
            {"potentials.0.stiffness": "1e11 kT/nm^2"},
            "check the units of .* stiffnesses",
        ),
        ("too_fast_doi", {}, r"^reactions\.0\.rate: .*diffusion limit of 30\.27 /uM/s"),
        ("binding", {"run.method": "soft", "reactions.0.distance": "1 m"}, "distance"),
    ],
)
def test_refusals_come_before_gigabytes(name, changes, complaint):
    tracemalloc.start()
    try:
        with pytest.raises(jostle.InputError, match=complaint):
            jostle.check(FAULTS / f"{name}.toml", changes=changes)
        assert tracemalloc.get_traced_memory()[1] < 5e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "values", [{"vary": {AMOUNT: [1, "10 nM"]}}, {"sets": [{AMOUNT: 1}, {AMOUNT: "10 nM"}]}]
)
def test_mixed_units_from_python(values):
    with pytest.raises(jostle.InputError, match='Did you mean "1 nM"'):
        jostle.sweep(FAULTS / "binding.toml", **values)


def test_a_last_sample_off_the_steps_is_announced():
    result = run(FAULTS / "odd_duration.toml", "doi", sample=60)
    assert "nearest step, 2.14 us earlier" in " ".join(result.notices)


def test_methods_share_the_samples_of_an_odd_duration():
    compared = jostle.compare(FAULTS / "odd_duration.toml", "ode,doi", workers=1, quiet=True)
    ode, doi = (result.counts.time.values for result in compared.results.values())
    assert ode.tolist() == doi.tolist()


def test_the_amount_is_blamed_as_it_was_given():
    with pytest.raises(jostle.InputError, match=r"^crowders\.0\.fraction \("):
        jostle.check(jostle.example("crowders"), changes={"space.size.0": "1 km"})
    with pytest.raises(jostle.InputError, match=r"^molecules\.Monomer\.count \("):
        jostle.check(jostle.example("polymerisation"), changes={"molecules.Monomer.count": 1e12})
