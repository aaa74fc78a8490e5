"""Names such as Ca2+, MEK-P and p53.Mdm2, wherever names are used."""

import html
import io
import json
import re

import gsd.hoomd
import pandas as pd
import pytest
from helpers import make_model, run
from hypothesis import given
from hypothesis import strategies as st

import jostle
from jostle.formats.parameter_sets import read_sets
from jostle.model.equation import parse_equation

NAMES = ["Ca2+", "MEK-P", "p53.Mdm2", "p53", "PI(4,5)P2", "14-3-3", "Na+/K+ pump", "Cl-", "Ca2"]
PLAIN = [f"S{number}" for number in range(len(NAMES))]


def model_of(names, region="cell.1"):
    ion, kinase, bound, *_ = names
    return make_model(
        {name: {"diffusion": 1, "count": 10 + n, "inside": region} for n, name in enumerate(names)},
        [
            {
                "name": "k1.on",
                "equation": f"{ion} + {kinase} <-> {bound}",
                "rate": 1,
                "reverse_rate": 1,
            }
        ],
        space={"may_overlap": [[ion, bound]]},
        regions={region: {"shape": "sphere", "radius": 4}},
        potentials=[{"kind": "repulsion", "stiffness": 1, "between": [[ion, kinase]]}],
        observe={"msd": [bound], "positions": True, "regions": [region]},
        run={"duration": 0.2, "sample": 0.1},
    )


MODEL = model_of(NAMES)


@pytest.mark.parametrize(
    ("text", "left", "right"),
    [
        ("Ca2+ + MEK-P -> p53.Mdm2", ["Ca2+", "MEK-P"], ["p53.Mdm2"]),
        ("Ca2++MEK-P->0", ["Ca2+", "MEK-P"], []),
        ("Ca2+ MEK-P -> 2Ca2+", ["Ca2", "MEK-P"], ["Ca2+", "Ca2+"]),
        ("2 \"Ca2+\" + 'Cl-' -> 14-3-3", ["Ca2+", "Ca2+", "Cl-"], ["14-3-3"]),
        ("Cl--> 2 14-3-3 + Na+/K+ pump", ["Cl-"], ["14-3-3", "14-3-3", "Na+/K+ pump"]),
        ("p53-->PI(4,5)P2", ["p53"], ["PI(4,5)P2"]),
    ],
)
def test_equations(text, left, right):
    assert parse_equation(text, NAMES) == (tuple(left), tuple(right), False)


@pytest.mark.parametrize("text", ["A+B -> 0", "2A -> 0", "B--> A"])
def test_two_readings_are_refused(text):
    with pytest.raises(ValueError, match=r"can be read with .* or with .* quotes"):
        parse_equation(text, ["A", "B", "A+B", "2A", "B-"])


@given(*[st.lists(st.sampled_from(NAMES), min_size=size, max_size=size) for size in (2, 3)])
def test_a_printed_equation_reads_back(left, right):
    equation = parse_equation(f"{' + '.join(left)} <-> {' + '.join(right)}", NAMES)
    assert equation == (tuple(left), tuple(right), True) == parse_equation(str(equation), NAMES)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"reactions.0.equation": "MEK-p <-> 0"}, "no species 'MEK-p' in [species]. Did you mean"),
        ({"species.MEK.P.count": 1}, "no species 'MEK.P'. Did you mean 'MEK-P'?"),
        ({"species.A -> B": {}}, "a name is"),
        ({"species.12": {}}, "a name is"),
        ({'species."crowders.0"': {}}, "is taken"),
        ({"species.Mdm2": {"P": {"count": 1}}}, "put that in quotes"),
        (
            {
                **{f"species.{name}": {} for name in ("MEK", "P-p53")},
                "observe.rdf": {"pairs": [["MEK-P", "p53"], ["MEK", "P-p53"]], "max": 1},
            },
            "share the column 'MEK-P-p53'",
        ),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(jostle.InputError, match=re.escape(complaint)):
        MODEL.replace(changes)


@pytest.mark.parametrize("quote", ["", '"', "'"])
@pytest.mark.parametrize("name", NAMES)
def test_overrides_reach_just_their_species(name, quote):
    changed = MODEL.replace({f"species.{quote}{name}{quote}.count": 99})
    assert [one for one, entry in changed.species.items() if entry.count == 99] == [name]


def test_results_are_those_of_plain_names(tmp_path):
    result, plain = run(MODEL, "doi"), run(model_of(PLAIN, "cell"), "doi")
    assert result.counts.species.values.tolist() == NAMES
    assert (result.counts.values == plain.counts.values).all()
    assert "p53.Mdm2 in cell.1" in result.table("regions")
    result.export("counts", text := io.StringIO())
    assert pd.read_csv(io.StringIO(text.getvalue())).columns[2:].tolist() == NAMES
    assert (
        len(MODEL.replace(result.frame()).species["p53.Mdm2"].positions) == result.counts[0, -1, 2]
    )

    for kind in ("gsd", "xyz", "simularium"):
        result.export(kind, tmp_path / f"run.{kind}")
    with gsd.hoomd.open(tmp_path / "run.gsd") as file:
        assert file[0].particles.types == NAMES
    count, _, *lines = (tmp_path / "run.xyz").read_text().splitlines()
    assert len({line.rsplit(maxsplit=3)[0] for line in lines[: int(count)]}) == len(NAMES)
    types = json.loads((tmp_path / "run.simularium").read_text())["trajectoryInfo"]["typeMapping"]
    assert [entry["name"] for entry in types.values()][: len(NAMES)] == NAMES
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert html.escape("Ca2+ + MEK-P <-> p53.Mdm2") in page


def test_simulation():
    simulation = jostle.Simulation(MODEL, method="ode", quiet=True)
    simulation.set("reactions.k1.on.rate", 0)
    simulation.set('reactions."k1.on".reverse_rate', 0)
    simulation.set("species.p53.Mdm2.diffusion", 2)
    simulation.add("p53.Mdm2", 100)
    assert simulation.run().counts.values[0, -1, :4].tolist() == [10, 11, 112, 13]
    simulation.set("species.p53.Mdm2.count", 2)
    assert simulation.run().counts.values[0, -1, 2] == 2


def test_sweep_and_its_table(tmp_path):
    (path := tmp_path / "sets.csv").write_text(
        'species.p53.Mdm2.count,"species.PI(4,5)P2.concentration (mM)"\n7,0\n8,0\n'
    )
    assert read_sets(path)[0] == {
        "species.p53.Mdm2.count": 7,
        "species.PI(4,5)P2.concentration": "0 mM",
    }
    vary = {'species."Ca2+".count': "1,2"}
    counts = jostle.sweep(MODEL, vary, sets=path, method="ode", workers=1, quiet=True).counts
    assert counts.values[1, 0, 0, :5, 0].tolist() == [2, 11, 7, 13, 0]


def test_files(tmp_path):
    jostle.save(MODEL, tmp_path / "again.toml")
    assert jostle.load(tmp_path / "again.toml") == MODEL
    jostle.save(MODEL, tmp_path / "network.xml")
    assert 'name="p53.Mdm2"' in (tmp_path / "network.xml").read_text("utf-8")
    exported = run(tmp_path / "network.xml", "ode", duration=0.2, sample=0.1)
    assert exported.counts.values == pytest.approx(run(MODEL, "ode").counts.values)
