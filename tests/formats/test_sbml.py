"""SBML in and out, against libRoadRunner and the stochastic cases of the SBML Test Suite."""

import subprocess
import sys

import libsbml
import numpy as np
import pandas as pd
import pytest
import roadrunner
from helpers import make_model, run
from roadrunning import largest_deviation
from sbml_files import COUNTED, dissolved, held, mathml, sbml
from scipy import stats

import jostle

AVOGADRO = 6.02214076e23
ABC = {"A": 100, "B": 60, "C": 5}
SOLUTION = {name: dissolved(amount) for name, amount in ABC.items()}
RATES = {"k": 0.02, "kr": 0.7}
DECAY = [("A -> B", "kr * A")]


@pytest.fixture
def load(tmp_path):
    def load_text(text, encoding="utf-8", **changes):
        (tmp_path / "model.xml").write_text(text, encoding)
        return jostle.load(tmp_path / "model.xml", changes)

    return load_text


def counts(model, duration):
    duration, sample = (f"{time!r} {model.units.time}" for time in (duration, duration / 10))
    result = run(model, "ode", duration=duration, sample=sample)
    return result.counts.values[0]


def roadrunner_amounts(text, names, duration):
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    return np.array(runner.simulate(0, duration, 11, list(names)))


def equations(model):
    return [reaction["equation"] for reaction in model.to_dict()["reactions"]]


def notes(model, method="ode"):
    found = jostle.check(model, method=method)
    return " ".join(found.notices), " ".join(found.warnings)


# The file, the equations that it must give, and the molecules in each unit of its amounts.
READABLE = {
    "concentrations": (
        sbml(SOLUTION, [("A + B <-> C", "cell * (k * A * B - kr * C)")], RATES),
        ["A + B <-> C"],
        1,
    ),
    "law without the volume": (sbml(SOLUTION, [("A + B -> C", "B * k * A")], RATES), None, 1),
    "amount times concentration": (
        sbml(ABC | {"B": dissolved(30)}, [("A + B -> C", "A / (1 / B) * k")], RATES),
        None,
        1,
    ),
    "distance from equilibrium": (
        sbml(SOLUTION, [("A + B <-> C", "k * A * B * (1 - C / (A * B * 0.1))")], RATES),
        ["A + B <-> C"],
        1,
    ),
    "reversible, but not marked so": (
        sbml(ABC, [("A -> B", "kr * A - k * B")], RATES),
        ["A <-> B"],
        1,
    ),
    "functions": (
        sbml(
            SOLUTION,
            [("A + B <-> C", "cell * net(k, B, A, C)", {"local": {"k": 0.005}})],
            RATES,
            functions={"both": "lambda(x, A, x * A)", "net": "lambda(r, x, y, z, r*both(x,y) - z)"},
        ),
        ["A + B <-> C"],
        1,
    ),
    "functions of constants": (
        sbml(
            ABC,
            [("A -> 0", "piecewise(ln(2) / sqrt(kr), 0 < k && k < 1, 9) * A^(3 - 2) * log10(50)")],
            RATES,
        ),
        ["A -> 0"],
        1,
    ),
    "stoichiometries": (
        sbml(SOLUTION, [("A + A + B -> 3 C", "1e-4 * A^2 * B"), ("2 C -> 0", "k*C*C")], RATES),
        ["2 A + B -> 3 C", "2 C -> 0"],
        1,
    ),
    "equal constants of A + A <-> A": (
        sbml(ABC, [("2 A <-> A", "k * A^2 - k * A")], RATES),
        ["2 A <-> A"],
        1,
    ),
    "modifiers": (
        sbml(SOLUTION, [("A <-> B", "k * C * A - kr * B"), ("-> C", "k * B")], RATES),
        ["A + C -> C + B", "B -> A", "B -> B + C"],
        1,
    ),
    "held species": (
        sbml(
            {"L": held(40), "R": 50, "C": 0, "S": held(3), "W": held(0)},
            [
                ("L + R <-> C", "k * L * R - kr * C"),
                ("S + C -> R + W", "S / (S + 2) * C"),
                ("S -> W", "S^kr"),
            ],
            RATES,
        ),
        ["R + L <-> C", "C -> R"],
        1,
    ),
    "compartments": (
        sbml(
            {
                "A": dissolved(50),
                "B": dissolved(20, compartment="nucleus"),
                "C": dissolved(7, compartment="membrane"),
            },
            [("A <-> B", "membrane * (A - B)"), ("B + C -> A", "k * B * C * nucleus")],
            RATES,
            compartments={
                "cell": 2,
                "nucleus": 0.3,
                "membrane": {"size": 5, "spatialDimensions": 2},
            },
        ),
        ["A <-> B", "B + C -> A"],
        1,
    ),
    "initial assignments": (
        sbml(
            SOLUTION,
            [("A + B -> C", "k * A * B", {"references": {"C": {"id": "n"}}})],
            {"k": 9, "total": None},
            assignments={"A": "total - B", "k": "1 / A", "cell": "3", "total": "2 * B", "n": "2"},
        ),
        ["A + B -> 2 C"],
        1,
    ),
    "units": (
        sbml(
            SOLUTION,
            [("A + B <-> C", "cell * (k * A * B - kr * C)"), ("-> A", "cell * 4")],
            RATES,
            model=COUNTED | {"substanceUnits": "zmol", "timeUnits": "minute"},
        ),
        None,
        1e-21 * AVOGADRO,
    ),
    "conversion factors": (
        sbml(
            {
                "A": 100,
                "B": {"initialAmount": 0.1, "substanceUnits": "zmol", "conversionFactor": "f"},
                "C": {"initialAmount": 0, "conversionFactor": "three"},
            },
            [("A + B -> C", "kr * A * B")],
            RATES | {"f": 1e21 / AVOGADRO, "three": 3},
            model=COUNTED | {"extentUnits": "item"},
        ),
        ["A + B -> 3 C"],
        [1, 1e-21 * AVOGADRO, 1],
    ),
    "level 2, implied moles and litres": (
        sbml(
            {"A": dissolved(1e-6), "B": dissolved(2e-6), "C": dissolved(0)},
            [("A + B <-> C", "cell * (k * A * B - C)", {"local": {"k": 1e6}})],
            compartments={"cell": 1e-15},
            level=(2, 4),
        ),
        None,
        AVOGADRO,
    ),
    "level 2, counts with no unit": (
        sbml(
            ABC,
            [("A -> C", "kr * A", {"references": {"C": {"stoichiometry": None, "math": "1 + 1"}}})],
            RATES,
            units={},
            level=(2, 1),
        ),
        ["A -> 2 C"],
        1,
    ),
    "level 2, units redefined": (
        sbml(
            SOLUTION,
            [("A + B -> C", "cell * k * A * B")],
            RATES,
            units={"substance": [("mole", 1, -21, 1)], "time": [("second", 1, -3, 1)]},
            level=(2, 3),
        ),
        None,
        1e-21 * AVOGADRO,
    ),
    "no units": (sbml(SOLUTION, [("A + B -> C", "k*A*B")], RATES, model={}, level=(3, 1)), None, 1),
    "high order in a litre": (
        sbml(
            ABC, [("3 A + 2 B -> C", "1e-8 * A^3 * B^2")], model=COUNTED | {"volumeUnits": "litre"}
        ),
        None,
        1,
    ),
}


@pytest.mark.parametrize("case", READABLE)
def test_a_file_gives_the_curves_of_roadrunner(case, load, tmp_path):
    text, expected_equations, molecules_per_unit = READABLE[case]
    model = load(text)
    assert expected_equations in (None, equations(model))
    expected = roadrunner_amounts(text, model.species, 2) * molecules_per_unit
    assert np.abs(expected[-1] - expected[0]).max() > 0.05 * expected.max()
    np.testing.assert_allclose(counts(model, 2), expected, rtol=1e-6, atol=1e-8 * expected.max())
    jostle.save(model, tmp_path / "model.toml")
    assert jostle.load(tmp_path / "model.toml") == model


def test_units_reach_the_model(load):
    model = load(READABLE["level 2, implied moles and litres"][0]).to_dict()
    assert model["space"]["size"] == ["1000 nm"] * 3
    assert model["species"]["B"] == {"concentration": "2 uM"}
    assert jostle.Model(**model).reactions[0].rate == pytest.approx(1e30 / AVOGADRO)
    assert load(READABLE["units"][0]).units.time == "min"
    odd = load(sbml(ABC, DECAY, RATES, model=COUNTED | {"timeUnits": "ten_s"}))
    assert (odd.units.time, odd.reactions[0].rate) == ("s", pytest.approx(0.07))


@pytest.mark.parametrize(
    ("equation", "law", "per_pair", "back", "notice"),
    [
        ("2 A -> B", "k * A * (A - 1) / 2", 0.01, None, "as written in ssa"),
        ("A + A -> B", "0.5 * k * A^2 - A * k / 2", 0.01, None, "as written in ssa"),
        ("2 A -> B", "k * A^2", 0.02, None, "as written in ode"),
        ("2 A <-> B", "k * (A - 1) * A - kr * B", 0.02, 0.7, "as written in ssa"),
        ("2 A <-> A", "k * A * (A - 1) - kr * A", 0.02, 0.7, "as written in ssa"),
        ("2 A <-> A", "k * A * A - kr * A", 0.02, 0.7, "as written in ode"),
    ],
)
def test_pairs_of_one_species(equation, law, per_pair, back, notice, load):
    model = load(sbml(ABC, [(equation, law)], RATES))
    assert model.reactions[0].rate / model.space.volume == pytest.approx(per_pair)
    assert model.reactions[0].reverse_rate == (back and pytest.approx(back))
    assert notice in notes(model)[0]


def with_law(law, equation="A -> B", **more):
    return sbml(ABC, [(equation, law)], RATES, **more)


def package(name, required):
    address = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return f'xmlns:{name}="{address}" {name}:required="{required}"'


def rule(kind, variable, formula):
    return f'<{kind}Rule variable="{variable}">{mathml(formula)}</{kind}Rule>'


def event(trigger, delay=None, at_start=False, late=False, priority=None, **assigned):
    assignments = "".join(
        f'<eventAssignment variable="{name}">{mathml(formula)}</eventAssignment>'
        for name, formula in assigned.items()
    )
    return (
        f'<event useValuesFromTriggerTime="{str(not late).lower()}">'
        f'<trigger initialValue="{str(not at_start).lower()}" persistent="true">'
        f"{mathml(trigger)}</trigger>"
        + (f"<priority>{mathml(priority)}</priority>" if priority else "")
        + (f"<delay>{mathml(delay)}</delay>" if delay else "")
        + f"<listOfEventAssignments>{assignments}</listOfEventAssignments></event>"
    )


def changing(**values):
    return {name: {"value": value, "constant": False} for name, value in values.items()}


GROWING = {"cell": {"size": 2, "constant": False}}
LAWS = [
    "40 * A / (kr + A)",
    "k * A^1.5",
    "k * A^2",
    "70",
    "A / C",
    "k * A * (1 + C)",
    "kr * (100 - B)",
    "A * (1 - B / 70)",
    "exp(A / 30)",
    "piecewise(A, A > 50, 0.1 * A, time < 1, 3)",
    "A * time * (1 + cos(5 * time))",
    "root(3, A) * log(2, B) + abs(tanh(C - A)) + factorial(3) * pi",
]
BEYOND_MASS_ACTION = {law: with_law(law) for law in LAWS} | {
    "order below the stoichiometry": with_law("kr * A", "2 A -> B"),
    "half a molecule": with_law("kr * A", "A -> 1.5 B"),
    "conversion factor": with_law("A", model={"conversionFactor": "kr"}),
    "two units": sbml(ABC | {"B": {"initialAmount": 0, "substanceUnits": "mole"}}, DECAY, RATES),
    "assignment rule": with_law("A * C / 100", rules=rule("assignment", "C", "2 * A")),
    "rate rule": with_law("A * C / 100", rules=rule("rate", "C", "2 * A")),
    "rules for parameters": sbml(
        SOLUTION,
        [("A -> B", "cell * x * y * A")],
        changing(x=1, y=0),
        rules=rule("rate", "x", "-x * B / 100") + rule("assignment", "y", "x + time"),
    ),
    "growing compartment": sbml(
        SOLUTION,
        [("A + B -> C", "cell * k * A * B")],
        RATES,
        compartments=GROWING,
        rules=rule("rate", "cell", "cell"),
    ),
    "events": sbml(
        SOLUTION,
        [("A -> B", "cell * x * A")],
        changing(x=2),
        events=event("A < 40", A="A + 50", x="1.2 * x")
        + event("time > 0.5", delay="0.25", C="B")
        + event("time > 0.5", delay="0.5", late=True, B="A")
        + event("C > 0", at_start=True, C="7"),
    ),
    "events beside a growing compartment": sbml(
        SOLUTION,
        DECAY,
        RATES,
        compartments=GROWING,
        rules=rule("rate", "cell", "cell"),
        events=event("time > 0.3", delay="0.5", A="70") + event("time > 1.5", cell="1", B="A"),
    ),
    "priorities": with_law(
        "A", events=event("time > 1", priority="1", C="1") + event("time > 1", priority="2", C="9")
    ),
    "level 1": """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="old">
<listOfCompartments><compartment name="cell" volume="2"/></listOfCompartments>
<listOfSpecies><species name="A" compartment="cell" initialAmount="9"/>
<species name="B" compartment="cell" initialAmount="0"/></listOfSpecies>
<listOfReactions><reaction name="R" reversible="false">
<listOfReactants><speciesReference species="A"/></listOfReactants>
<listOfProducts><speciesReference species="B"/></listOfProducts>
<kineticLaw formula="top * A / (A + 2)"><listOfParameters><parameter name="top" value="5"/>
</listOfParameters></kineticLaw></reaction></listOfReactions></model></sbml>""",
}


@pytest.mark.parametrize("case", BEYOND_MASS_ACTION)
def test_laws_rules_and_events_give_the_curves_of_roadrunner(case, load, tmp_path):
    model = load(BEYOND_MASS_ACTION[case])
    assert largest_deviation(tmp_path / "model.xml", 2) < 1e-6
    jostle.save(model, tmp_path / "model.toml")
    assert jostle.load(tmp_path / "model.toml") == model


def test_a_law_without_a_value_stops_the_run(load):
    with pytest.raises(jostle.RunError, match="law is inf at 0"):
        run(load(with_law("A / (k - k)")), "ode")


def test_parameters_are_kept(load):
    text = sbml(ABC, [("A -> B", "kr * A"), ("C ->", "kr * C^2 / (C + k)")], RATES)
    changed = load(text, **{"parameters.kr": 0.1})
    expected = roadrunner_amounts(text.replace('"0.7"', '"0.1"'), ABC, 2)
    np.testing.assert_allclose(counts(changed, 2), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "message"),
    [("rate rule", "rate rule of C"), ("growing compartment", "cell")],
)
def test_what_only_ode_can_mean_is_refused_elsewhere(case, message, load):
    with pytest.raises(jostle.InputError, match=f"{message}.*Use ode"):
        run(load(BEYOND_MASS_ACTION[case]), "ssa")


@pytest.mark.parametrize("name", ["harmless_rules.xml", "layout_level2.xml"])
def test_public_files_with_rules_and_markup(name, shared):
    assert largest_deviation(shared / "faults/input" / name, 5) < 1e-6


@pytest.mark.slow
def test_curated_biomodels(shared):
    """Each has the curves of libRoadRunner, or says why not."""
    paths, matched = sorted((shared / "sbml/biomodels").glob("*.xml")), 0
    for path in paths:
        try:
            deviation = largest_deviation(path, 3.1)
        except jostle.JostleError:
            continue
        matched += deviation < 1e-4
        assert deviation < 1e-4 or "time to equal" in notes(jostle.load(path))[1], path.name
    assert matched >= 0.85 * len(paths) > 40


def growing(rules, events):
    return sbml(SOLUTION, compartments=GROWING, rules=rules, events=events)


ALGEBRAIC = f"<algebraicRule>{mathml('C - A')}</algebraicRule>"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_law("A", rules=ALGEBRAIC), r"line \d+: algebraicRule"),
        (with_law("A", events=event("A < 5", priority="B", C="1") * 2), "priority"),
        (growing(rule("rate", "cell", "1"), event("A < 5", delay="1", A="B")), "may change once"),
        (growing(rule("rate", "A", "1"), event("A < 5", cell="1")), "no event can set either"),
        (with_law("k * delay(A, 1)"), "uses delay"),
        (with_law("kk * A"), "'kk', which is not defined"),
        (with_law("f(A)", functions={"f": "lambda(x, f(x))"}), "circular"),
        (with_law("k * A", assignments={"k": "kr", "kr": "k"}), "depends on itself"),
        (with_law("k * A", "A -> D"), "no species 'D'"),
        (with_law(None), "reaction 'R1': has no kineticLaw"),
        (with_law("A", root=package("comp", "true")), "package 'comp'"),
        (with_law("A", root=package("unheard", "true")), "package 'unheard'"),
        (with_law("A", compartments={"cell": 0}), "compartment 'cell': has size 0"),
        (sbml(ABC, [("A -> B", "A", {"fast": True})], level=(3, 1)), 'fast="true"'),
        (sbml(ABC, DECAY, {"kr": None}), "parameter 'kr': has no value"),
        (sbml(ABC, DECAY, RATES | {"A": 1}), "parameter 'A': this id is already used"),
        (sbml(ABC | {"A": None}, DECAY, RATES), "species 'A': has no initialAmount"),
        (sbml({"A-1": 1}), r"not valid SBML.*A-1"),
        (with_law("A")[:-30], r"line \d+ is not valid XML"),
        (with_law("-(" * 300 + "A" + ")" * 300), "nested too deeply"),
        ("<html></html>", "not SBML"),
    ],
    ids=lambda value: "" if "<" in value else value,
)
def test_what_cannot_be_honoured_is_refused_by_name(text, message, load):
    with pytest.raises(jostle.InputError, match=message):
        load(text)


def test_a_package_that_is_not_required_is_passed_over(load):
    assert load(with_law("A", level=(3, 1), root=package("layout", "false"))) == load(with_law("A"))


def test_ids_that_are_columns_of_the_results_are_renamed(load):
    model = load(sbml({"replicate": 5, "replicate_": 1}, [("replicate ->", "2 * replicate")]))
    assert equations(model) == ["replicate__ -> 0"]
    assert "'replicate' is called 'replicate__'" in notes(model)[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (sbml(ABC, DECAY, {"kr": {"value": 1, "units": "per_minute"}}), "do not come to"),
        (sbml(ABC, DECAY, RATES, model=COUNTED | {"extentUnits": "mole"}), "unit of extent"),
        (sbml(SOLUTION, DECAY, RATES, compartments={"cell": None}), "'cell' has no size"),
        (growing("", event("A < 5", A="B") + event("A < 5", cell="1")), "another resizes it"),
        (with_law("A", model={"substanceUnits": "gram"}), "'gram' is not a known unit of amount"),
    ],
    ids=["time", "extent", "size", "resized", "gram"],
)
def test_doubtful_files_run_with_a_warning(text, warning, load):
    with pytest.warns(jostle.JostleWarning, match=warning):
        run(load(text), "ode")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(encoding, load):
    text = with_law("A").replace('id="test"', 'id="test" name="Café"').replace("\n", "\r\n")
    assert load(text.replace("UTF-8", encoding), encoding) == load(with_law("A"))


@pytest.mark.parametrize(
    ("species", "reactions", "shortest", "longest"),
    [
        (ABC, [("A -> B", "1e3 * A"), ("B -> C", "1e-2 * B")], 300, 2000),
        (ABC, [("A -> 2 A", "A")], 5, 15),
        (ABC, [("-> A", "1e3")], 500, 2000),
        (ABC, [("A <-> B", "6 * A - 10 * B")], 0.1, 1e4),
        ({"A": 0}, [("A ->", "A")], 1, 1),
        (ABC, [], 1, 1),
    ],
)
def test_the_duration_follows_the_rates(species, reactions, shortest, longest, load):
    model = load(sbml(species, reactions))
    assert shortest <= model.run.duration <= longest
    assert "no duration" in notes(model)[0]
    assert "no duration" not in notes(model.replace({"run.duration": 3}))[0]


@pytest.mark.slow
@pytest.mark.parametrize("case", [1, 2, 6, 11, 18, 19, 20, 24, 27, 28, 30, 33, 34, 37])
def test_stochastic_cases_of_the_test_suite(case, shared):
    stem, replicates = shared / "sbml" / f"{case:05}" / f"{case:05}", 10_000
    result = run(f"{stem}-sbml-l3v1.xml", "ssa", duration=50, sample=1, replicates=replicates)
    reference, misses = pd.read_csv(f"{stem}-results.csv"), set()
    for name in result.model.species:
        samples = result.counts.sel(species=name).values
        mean, deviation = (reference[f"{name}-{what}"].to_numpy() for what in ("mean", "sd"))
        varies = deviation > 0
        assert np.all(samples[:, ~varies] == mean[~varies])
        samples, mean, deviation = samples[:, varies], mean[varies], deviation[varies]
        z = np.sqrt(replicates) * (samples.mean(axis=0) - mean) / deviation
        y = np.sqrt(replicates / 2) * (samples.var(axis=0, ddof=1) / deviation**2 - 1)
        # Y is for normal samples. Just after a reset, an exact simulator's scatters thrice as much.
        if result.model.actions:
            y /= np.sqrt(np.maximum((stats.kurtosis(samples) + 2) / 2, 1))
        # By time, since species that a conservation law ties together miss together.
        misses.update(np.flatnonzero(varies)[(np.abs(z) >= 3) | (np.abs(y) >= 5)])
    assert len(misses) <= 1  # the suite's own allowance


def mobile(count, **more):
    return {"count": count, "radius": 1, "diffusion": 0.01, **more}


EXPORTED = {
    "michaelis_menten": lambda: jostle.example("michaelis_menten"),
    "gene_expression": lambda: jostle.example("gene_expression"),
    "awkward": lambda: make_model(
        {
            "A*": mobile(90),
            "A_star": mobile(20),
            "pi": mobile(30),
            "box": mobile(0),
            "β": {"concentration": 1e-3, "constant": True},
        },
        [
            {"equation": "2 A* <-> box", "rate": 0.2, "reverse_rate": 0.01, "rates": "intrinsic"},
            {"equation": "pi + β <-> A_star", "rate": 9, "reverse_rate": 0.02, "name": "<1> & 2"},
            {"equation": "2 pi + A* -> 0", "rate": 50, "name": "pi"},
            {"equation": "0 -> 2 pi", "rate": 1e-5},
        ],
        size=(30, 30, 30),
        crowders=[{"radius": 2, "fraction": 0.1, "implicit": True}],
        run={"duration": 200},
    ),
    "repressilator": lambda: jostle.example("repressilator"),
    "experiment": lambda: make_model(
        {
            "A": mobile(90),
            "B": mobile(20),
            "L": {"concentration": 1e-3, "constant": True},
            "T": {"equals": "A + B"},
        },
        [
            {"equation": "A + L -> B", "rate": "= k_on"},
            {"equation": "B -> A", "law": "top * B / (B + half) * drive * x"},
            {"equation": "2 A -> 0", "rate": 0.2, "name": "pairing"},
        ],
        parameters={
            "k_on": "30 nm^3/ns",
            "half": "1 mM",
            "top": "= half * 0.01 /ns",
            "drive": "= if(time > 50, 2, 1 + sin(time / 5 ns))",
            "x": {"start": 1, "derivative": "-x / 300 ns"},
        },
        actions=[
            {"at": [30, 95], "set": {"parameters.k_on": "= k_on / 2", "parameters.half": "2 mM"}},
            {"every": 33, "from": 7, "until": 150, "add": {"species": "A", "count": 25}},
            {"at": 65, "set": {"species.L.concentration": "3 mM", "reactions.pairing.rate": 1}},
            {"when": "B > 50", "delay": 3, "convert": {"species": "B", "to": "A", "fraction": 0.5}},
            {"at": 170, "remove": {"species": ["A", "B"], "fraction": 0.3}},
        ],
        size=(30, 30, 30),
        run={"duration": 200},
    ),
    "flat": lambda: make_model(
        {"A": mobile(50), "B": mobile(0)},
        [{"equation": "A + A -> B", "rate": 0.1, "rates": "volume", "distance": 3}],
        size=(50, 50),
        run={"duration": 200},
    ),
}


@pytest.mark.parametrize("case", EXPORTED)
def test_an_exported_network_gives_the_curves_of_ode(case, tmp_path):
    model, path = EXPORTED[case](), tmp_path / "out.xml"
    jostle.save(model, path)
    document = libsbml.readSBML(str(path))
    document.checkConsistency()
    remarks = {document.getError(k).getErrorId() for k in range(document.getNumErrors())}
    # Those that say that a unit is not declared.
    assert remarks <= ({20702, 80701, 99505, 99508} if model.parameters else set()), (
        document.getErrorLog().toString()
    )
    ids = [species.getId() for species in document.getModel().getListOfSpecies()]
    expected, duration = counts(model, model.run.duration), model.run.duration
    for found in (
        roadrunner_amounts(path.read_text("utf-8"), ids, duration),
        counts(jostle.load(path), duration),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8 * expected.max())


def test_what_ode_cannot_run_is_not_exported(tmp_path):
    (tmp_path / "out.xml").write_text("earlier")
    with pytest.raises(jostle.InputError, match=r"SBML holds only.*molecules\."):
        jostle.save(jostle.example("multivalent_clusters"), tmp_path / "out.xml")
    assert (tmp_path / "out.xml").read_text() == "earlier"


def test_without_libsbml_the_extra_is_named(load, monkeypatch):
    text = with_law("A")
    for name in [name for name in sys.modules if name.startswith("jostle.formats.sbml")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(jostle.InputError, match=r"jostle\[sbml\]"):
        load(text)


def test_commands(load, tmp_path):
    def call(*arguments):
        command = [sys.executable, "-m", "jostle", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)

    model = load(READABLE["concentrations"][0])
    assert "no duration" in call("run", "model.xml", "--method", "ssa", "-o", "out").stderr
    assert jostle.open(tmp_path / "out").counts.values[0, 0].tolist() == [200, 120, 10]
    (tmp_path / "model.toml").write_text(call("convert", "model.xml").stdout)
    assert jostle.load(tmp_path / "model.toml") == model
    call("convert", "model.toml", "-o", "back.sbml")
    assert equations(jostle.load(tmp_path / "back.sbml")) == ["A + B -> C", "C -> A + B"]
