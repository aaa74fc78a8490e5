"""Slips of the hand, and spellings from papers and spreadsheets."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import make_model, run
from hypothesis import given
from hypothesis import strategies as st
from sbml_files import mathml, sbml

import jostle
from jostle.formats import text as text_files
from jostle.formats.parameter_sets import read_sets
from jostle.formats.toml_syntax import parse_toml, toml_text
from jostle.formats.values import listed_values
from jostle.model.plausibility import require_molecular_energies
from jostle.model.units import DIFFUSION, TEMPERATURE, VISCOSITY, Dimension, Units
from jostle.setup.timing import Schedule

FAULTS = Path(__file__).parents[1] / "faults" / "input"
BINDING = jostle.load(FAULTS / "binding.toml")
UNITS, ON_RATE = Units.declare(None, 300.0), Dimension(length=3, time=-1)
AMOUNT = "species.A.concentration"


def warned(model, **changes):
    return " ".join(jostle.check(model, method="ode", **changes).warnings)


@pytest.mark.parametrize(
    ("text", "plain", "dimension"),
    [
        ("1 mPa.s", "1 mPa s", VISCOSITY),
        ("3 um2.s-1", "3 um^2/s", DIFFUSION),
        ("1×10⁶ M⁻¹ s⁻¹", "1 /uM/s", ON_RATE),
        ("2.5 x 10^6 L.mol⁻¹.s⁻¹", "2.5 /uM/s", ON_RATE),
        ("4·10⁻⁸ cm²/s", "4 um^2/s", DIFFUSION),
        ("4*10**(-8) cm^2/s", "4 um^2/s", DIFFUSION),
        ("4 × 10−8 cm2 s−1", "4 um^2/s", DIFFUSION),
        ("37 C", "310.15 K", TEMPERATURE),
        ("37ºC", "310.15 K", TEMPERATURE),
    ],
)
def test_spellings(text, plain, dimension):
    assert UNITS.convert(text, dimension) == pytest.approx(UNITS.convert(plain, dimension), 1e-12)


@pytest.mark.parametrize("text", ["1×106 /M/s", "1e3×10⁶ /M/s", "1×10^6.5 /M/s", "1 /M.s"])
def test_doubtful_spellings_are_refused(text):
    with pytest.raises(ValueError, match=r"write the number|wrong kind"):
        UNITS.convert(text, ON_RATE)


def test_the_files_with_such_spellings():
    assert jostle.load(FAULTS / "times_ten.toml") == BINDING.replace(
        {"reactions.0.rate": "1 /uM/s"}
    )
    assert jostle.load(FAULTS / "dotted_unit.toml") == BINDING.replace({"space.viscosity": "1 cP"})


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"space.temperature": 37}, 'Did you mean "37 °C"?'),
        ({"space.temperature": "25"}, 'Did you mean "25 °C"?'),
        ({"space.temperature": "310 °C"}, 'Did you mean "310 K"?'),
        ({AMOUNT: 20}, '33.2 M. Did you mean "20 uM"?'),
        ({AMOUNT: 0.1}, "0.166 M"),
        ({"units.energy": "kJ/mol", "space.viscosity": 1}, 'Did you mean "1 mPa s"?'),
        ({"potentials": [{"kind": "repulsion", "stiffness": "9 kT/mol/nm^2"}]}, "drop the mol"),
    ],
)
def test_a_likely_slip_is_warned_of(changes, warning):
    assert warning in warned(BINDING, changes=changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"space.temperature": 310},
        {"space.temperature": "37 K"},
        {AMOUNT: "20 /nm^3"},
        {AMOUNT: 1e-5},
        {"units.length": "um", AMOUNT: 20},
        {"units.energy": "kT", "space.temperature": 1},
    ],
)
def test_what_is_plausible_or_spelt_out_is_not(changes):
    assert warned(BINDING, changes=changes) == ""


def test_reduced_units_may_be_dense_if_the_molecules_fit():
    model = make_model({"A": {"concentration": 3}}, run={"duration": 1})
    assert warned(model) == ""
    assert "4.98 M" in warned(model, changes={"species.A.radius": 1})
    assert "4.98 M" in warned(model, changes={"units.energy": None})


@pytest.mark.parametrize("name", ["temperature_37", "bare_concentration"])
def test_a_run_with_a_slip_warns_and_opens(name, tmp_path):
    with pytest.warns(jostle.JostleWarning, match="Did you mean"):
        run(FAULTS / f"{name}.toml", "ode", output=tmp_path)
    assert "Did you mean" in warned(jostle.open(tmp_path).model)
    assert "#" not in (tmp_path / "model.toml").read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({}, r"potentials\.0\.stiffness = .* write kJ/mol/nm\^2"),
        ({"units.energy": "kcal", "potentials.0.stiffness": 2}, "kcal/mol as units.energy"),
        (
            {"potentials.0": {"kind": "well", "depth": "2 kJ", "width": 1}},
            r"potentials\.0\.depth = .* write kJ/mol$",
        ),
    ],
)
def test_an_energy_without_its_mole_loads_but_is_refused(changes, advice):
    model = jostle.load(FAULTS / "stiffness_without_mol.toml", changes)
    with pytest.raises(jostle.InputError, match=advice):
        require_molecular_energies(model)
    require_molecular_energies(
        model.replace({"potentials.0": {"kind": "repulsion", "stiffness": "1 J/m^2"}})
    )


def test_ssa_foresees_its_events():
    endless = jostle.load(FAULTS / "endless_ssa.toml")
    assert re.search(r"3e\+15 events.*years.*ode", jostle.check(endless).warnings[0])
    burst = {"species.A.count": 10**6, "reactions.0.rate": "1e9 /s", "reactions.0.reverse_rate": 0}
    assert jostle.check(endless, changes=burst).warnings == ()


def test_mixed_units_in_a_sweep(tmp_path):
    with pytest.raises(jostle.InputError, match='Did you mean "1 nM"'):
        listed_values(AMOUNT, "1,10,100 nM,1 uM")
    with pytest.raises(jostle.InputError, match='Did you mean "5 uM"'):
        listed_values(AMOUNT, "1 nM,1 uM,5")
    with pytest.raises(jostle.InputError, match="for one value or for all"):
        listed_values(AMOUNT, "1,2×10⁻⁶ M")
    assert listed_values(AMOUNT, "0,1 nM,1 uM,inf") == [0, "1 nM", "1 uM", np.inf]
    assert listed_values(AMOUNT, "1×10⁻⁶,2×10⁻⁶ M") == ["1×10⁻⁶ M", "2×10⁻⁶ M"]
    (path := tmp_path / "sets.csv").write_text(f"{AMOUNT}\n10\n100 nM\n")
    with pytest.raises(jostle.InputError, match='Did you mean "10 nM"'):
        read_sets(path)


def test_a_sweep_over_powers_of_ten_has_the_right_coordinates():
    vary = {"reactions.0.rate": "5×10⁵ /M/s,1×10⁶ /M/s"}
    along = jostle.sweep(BINDING, vary, workers=1, quiet=True).counts["reactions.0.rate"]
    assert (along.values.tolist(), along.units) == ([5e5, 1e6], "/M/s")


def test_an_odd_duration_shortens_the_step_a_little():
    result = run(FAULTS / "odd_duration.toml", "doi")
    assert result.dt == pytest.approx(6022.14 / 1205, 1e-12)
    steps = result.counts.time.values / result.dt
    assert steps == pytest.approx([*range(0, 1205, 12), 1205], 1e-9)
    assert "run.dt is shortened" in " ".join(result.notices)


@pytest.mark.parametrize("method", ["doi", "soft", "hard", "greens"])
@pytest.mark.parametrize("duration", [0.3000123, 0.2999877, 0.3141593])
def test_an_odd_duration_keeps_the_given_samples(method, duration):
    model = make_model({"A": {"radius": 0.5, "diffusion": 1, "count": 5}})
    result = run(model, method, dt=0.001, sample=0.1, duration=duration)
    assert result.counts.time.values.tolist() == [
        *(time for time in (0, 0.1, 0.2, 0.3) if time < duration),
        duration,
    ]


@given(st.floats(1, 1e4), st.floats(1e-3, 1))
def test_any_step_lands_on_the_samples_and_near_the_end(duration, dt):
    schedule = Schedule(duration, 1.0)
    fitted = schedule.fit(dt, UNITS)
    assert fitted <= dt * (1 + 1e-8) and 1 / fitted == pytest.approx(round(1 / fitted), 1e-12)
    missed = abs(round(duration / fitted) * fitted / duration - 1)
    assert missed <= 1.001e-3 and (fitted >= dt / 20 or duration / fitted < 510)
    assert (schedule.remark_on(fitted, UNITS) is None) == (missed <= 1e-9)


@pytest.mark.parametrize(
    ("changes", "blamed"),
    [
        ({"run.method": "doi", "reactions.0.reverse_rate": "1e20 /s"}, "run.duration"),
        ({"space.size": [9, 9], "species.A.count": 1, "reactions.0.rate": 1}, "reactions.0.rate"),
        (
            {"crowders": [{"radius": 1, "count": 1, "implicit": True}, {"radius": 1, "count": 1}]},
            "crowders.0.implicit",
        ),
    ],
)
def test_a_key_that_was_left_out_is_not_blamed(changes, blamed):
    with pytest.raises(jostle.InputError, match=f"^{blamed} = "):
        jostle.check(BINDING, changes=changes)


@pytest.mark.parametrize("form", ["{}", "A = {{ {}, b = 1 }}", "A = [{{ a = 'x', {} }}]"])
@pytest.mark.parametrize(
    ("entry", "hint"),
    [
        ("radius = 2.5 nm", 'in quotes: "2.5 nm"'),
        ("size = [1 um, 1 um]", 'in quotes: "1 um"'),
        ("inside = cell", 'in quotes: "cell"'),
        ("radius = 2,5", "decimal point"),
        ("radius = .5", "as 0.5"),
        ("constant = True", "Write true"),
        ("constant = FALSE", "Write false"),
        ("radius = None", "leave it out"),
        ("radius: 2", "Write ="),
        ("inside = “cell”", "straight quotes"),
        ("size = [1 2 3]", "commas between"),
        ("NFκB = 1", 'in quotes: "NFκB"'),
        ("species.Ca2+.count = 1", 'in quotes: species."Ca2+".count'),
    ],
)
def test_hints_are_the_same_inside_braces(form, entry, hint):
    with pytest.raises(jostle.InputError, match=f"line 2 .*{re.escape(hint)}"):
        parse_toml(f"[table]\n{form.format(entry)}\n")


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("[species.Ca2+]", 'species."Ca2+"'),
        ("A = { a = 1 b = 2 }", "comma between"),
        ("A = { a = 1,\nb = 2 }", "on one line"),
        ("A = { a = 1\n}", "on one line"),
        ("A = { a = 1, }", "no comma at its end"),
        ('a = "1 nm\n', "Close the quotes"),
        ("a = 1\na = 2", "once"),
    ],
)
def test_other_hints(text, hint):
    with pytest.raises(jostle.InputError, match=re.escape(hint)):
        parse_toml(text)


def test_a_position_is_written_on_one_line():
    tables = {
        "A": {"positions": [[1, 2.5, -3], ["4 nm", "5 nm", "6 nm"]], "name": "[\n  1,\n]"},
        "sites": [{"position": [0, 0, 4]}],
    }
    text = toml_text(tables)
    assert '    [1, 2.5, -3],\n    ["4 nm", "5 nm", "6 nm"],\n' in text and "[0, 0, 4]" in text
    assert tomllib.loads(text) == tables


def test_a_springsalad_file_cut_anywhere_is_noticed(tmp_path):
    assert "BIMOLECULAR BINDING" in jostle.check(FAULTS / "cut_short.txt").warnings[0]
    text = (Path(__file__).parents[1] / "data" / "receptor.ssld").read_text()
    for length in range(text.index("}"), text.index("*** SITE PROPERTY"), 11):
        (tmp_path / "cut.ssld").write_text(text[:length])
        try:
            remarks = jostle.load(tmp_path / "cut.ssld")._remarks
        except jostle.InputError:
            continue
        assert "cut short" in remarks[0].text


@pytest.mark.parametrize("name", ["harmless_rules", "layout_level2"])
def test_harmless_sbml(name):
    counts = run(FAULTS / f"{name}.xml", "ode", duration="1 s").counts
    assert counts.values[0, -1, 0] == pytest.approx(100 / np.e)


def test_a_rule_that_follows_a_species_is_not_frozen(tmp_path):
    def load(formula):
        rule = f'<assignmentRule variable="k">{mathml(formula)}</assignmentRule>'
        law = [("A ->", "k * A", {"local": {"c": 7}})]
        parameters = {"k": {"value": 9, "constant": False}, "c": 2}
        (tmp_path / "m.xml").write_text(sbml({"A": 5, "E": 3}, law, parameters, rules=rule))
        return jostle.load(tmp_path / "m.xml")

    model = load("c * E")
    assert str(model.reactions[0].equation) == "A + E -> E"
    assert run(model, "ode", duration=0.1).counts[0, -1, 0] == pytest.approx(5 * np.exp(-0.6))
    later = run(load("c * time"), "ode", duration=1).counts[0, -1, 0]
    assert later == pytest.approx(5 * np.exp(-1))
    with pytest.raises(jostle.InputError, match="depends on itself"):
        load("k")


def test_a_large_sbml_network_reads_as_it_was_written(tmp_path):
    species = {f"S{number}": {"count": 2} for number in range(600)}
    reactions = [{"equation": f"S{n} -> S{n + 1}", "rate": 0.5} for n in range(599)]
    jostle.save(model := make_model(species, reactions), tmp_path / "m.xml")
    again = jostle.load(tmp_path / "m.xml")
    assert [(one.equation, one.rate) for one in again.reactions] == [
        (one.equation, one.rate) for one in model.reactions
    ]
    assert again.run.duration == 10


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("опыт", "cp1251"), ("Б", "cp1251"), ("对照", "GBK"), ("A组", "GBK"), ("대조군", "cp949")],
)
def test_a_foreign_code_page_is_named(name, encoding, tmp_path):
    (path := tmp_path / "sets.csv").write_bytes(f"name,{AMOUNT}\n{name},1 uM\n".encode(encoding))
    with pytest.raises(jostle.InputError, match=f"line 2 .*'{name}' in {encoding}.*UTF-8"):
        read_sets(path)
    path.write_bytes(f"notes,{AMOUNT}\n{name},1 uM\n".encode(encoding))
    assert read_sets(path) == [{AMOUNT: "1 uM"}]

    text = (FAULTS / "binding.toml").read_text()
    (path := tmp_path / "model.toml").write_bytes(f"# {name}\n{text}".encode(encoding))
    assert jostle.load(path) == BINDING
    path.write_bytes(text.replace("binding step", name).encode(encoding))
    with pytest.raises(jostle.InputError, match=f"'{name}' in {encoding}"):
        jostle.load(path)


@pytest.mark.parametrize("name", ["Größe", "reação", "créé à 37 °C", "5 µm²·s", "“été”"])
def test_western_names_are_read(name, tmp_path):
    (path := tmp_path / "sets.csv").write_bytes(f"name,{AMOUNT}\n{name},1 µM\n".encode("cp1252"))
    assert read_sets(path) == [{"name": name, AMOUNT: "1 µM"}]


def test_headings_in_title_case(tmp_path):
    (path := tmp_path / "sets.csv").write_text(
        "Dr. Smith\nName,Species.On.Count,Reactions.0.Reverse_Rate (1/s),RUN.DT\na,1,2,3 ns\n"
    )
    assert read_sets(path) == [
        {"name": "a", "species.On.count": 1, "reactions.0.reverse_rate": "2 1/s", "run.dt": "3 ns"}
    ]
    path.write_text("Run.Duration (Ms)\n1\n")
    with pytest.raises(jostle.InputError, match="megaseconds"):
        read_sets(path)


def test_a_huge_file_is_read_only_if_it_begins_like_a_model(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "_LARGE", 100)
    assert jostle.load(FAULTS / "binding.toml") == BINDING
    (tmp_path / "run.xyz").write_text("20\n" + "A 0 0 0\n" * 20)
    with pytest.raises(jostle.InputError, match="does not begin like a model"):
        jostle.load(tmp_path / "run.xyz")


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("greek_key", '"NFκB"'),
        ("calcium_key", '"Ca2+"'),
        ("inline_unit", '"2.5 nm"'),
        ("inline_comma", "decimal point"),
        ("python_true", "Write true"),
    ],
)
def test_the_files_with_bad_toml(name, hint):
    with pytest.raises(jostle.InputError, match=re.escape(hint)):
        jostle.load(FAULTS / f"{name}.toml")
