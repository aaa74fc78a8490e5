"""Parameters and formulas: reading them, their dimensions, and the kernels that work them out."""

import inspect
import math
import pickle

import numpy as np
import pytest
from helpers import make_model, run
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jostle
from jostle.kernels.chemistry.programs import bound
from jostle.kernels.runtime.compiler import kernel
from jostle.model.formulas.syntax import formula_text, parse_formula
from jostle.model.formulas.tree import COMPARISONS, OF_ONE_NUMBER, Call, Name, Number, value_of
from jostle.setup.programs import Program, Wanted

PARAMETERS = {"k_on": "2 /uM/s", "Kd": "5 uM", "n": 3, "side": "100 nm", "k_off": "= k_on * Kd"}


def binding(**changes):
    model = jostle.Model(
        parameters=PARAMETERS,
        space={"size": ["= side", "= side", "= 2 * side"]},
        species={"A": {"count": "= 10 * n"}, "Ca2+": {"concentration": "= 4 * Kd"}, "C": {}},
        reactions=[{"equation": "A + Ca2+ <-> C", "rate": "= k_on", "reverse_rate": "= k_off"}],
        run={"method": "ode", "duration": "= 10 / k_off"},
    )
    return model.replace({key.replace("__", "."): value for key, value in changes.items()})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3 * 4 - 6 / 3 / 2", 13),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1 * 4", 2),
        ("3² − 2 × 2", 5),
        ("1 < 2 <= 2 and not 3 == 4", 1),
        ("if(1 > 2 || 0, 5, min(4, 3, 9))", 3),
        ("mod(-1, 3) + round(2.5) + log(exp(2))", 7),
    ],
)
def test_arithmetic(text, value):
    assert value_of(parse_formula(text), {}) == pytest.approx(value)


def test_formulas_give_the_model_that_numbers_would(tmp_path):
    model = binding()
    assert model.space.size == (100, 100, 200) and model.species["A"].count == 30
    assert (model.reactions[0].reverse_rate, model.parameters["k_off"]) == pytest.approx((10, 10))
    assert binding(parameters__Kd="1 uM").run.duration == pytest.approx(5)
    jostle.save(model, tmp_path / "model.toml")
    assert jostle.load(tmp_path / "model.toml") == model == pickle.loads(pickle.dumps(model))
    assert model != binding(parameters__n=4)


@pytest.mark.parametrize(
    ("text", "per_second"),
    [
        ("5 /s", 5),
        ("1 / 2 ms", 500),
        ("3 uM/s/Kd", 0.6),
        ("2 {1/min} * n", 0.1),
        ("1 um^2/s / side^2", 100),
    ],
)
def test_numbers_may_have_units(text, per_second):
    model = binding(reactions__0__reverse_rate=f"= {text}")
    assert model.reactions[0].reverse_rate == pytest.approx(per_second)


def test_a_temperature_may_be_a_formula_that_energies_follow():
    parameters = {"T": "37 °C", "well": "2 kT"}
    model = binding(parameters=PARAMETERS | parameters, space__temperature="= T")
    assert model.parameters["well"] == pytest.approx(2 * 8.314462618e-3 * 310.15)


def test_a_sweep_over_a_parameter_moves_all_that_depends_on_it(tmp_path):
    model = binding(observe__formulas={"bound": "C / (A + C)"}, species__A__count=1)
    model = model.replace({"species.Ca2+.constant": True})
    vary = {"parameters.Kd": ["1 uM", "7 uM"]}
    sweep = jostle.sweep(model, vary, tmp_path, summary="formulas", workers=1, quiet=True)
    # The ligand is at four times Kd, whatever that is.
    np.testing.assert_allclose(sweep.array("formulas", final=True)[:, 0, 0], 0.8, rtol=1e-6)
    assert (
        "bound" in (tmp_path / "response.csv").read_text() + (tmp_path / "formulas.csv").read_text()
    )
    with pytest.raises(jostle.InputError, match=r"summary: .* Did you mean 'formulas'"):
        jostle.sweep(model, vary, summary="formula")


def with_law(law, **more):
    return {"reactions": [{"equation": "A -> C", "law": law, **more}]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters__k_off": "= k_on * KD"}, r"parameters.k_off = .*'KD'. Did you mean 'Kd'"),
        ({"parameters__kd": 1}, r"parameters.kd: there is no parameter 'kd'. Did you mean 'Kd'"),
        ({"parameters__Kd": "= k_off / k_on"}, r"parameters.\w+ = .* circle \w+ -> \w+ -> "),
        ({"parameters__k_off": "k_on * Kd"}, "a formula begins with ="),
        ({"parameters__k_off": "= k_on + Kd"}, r"in k_on \+ Kd, one part has a unit like /uM/s"),
        ({"parameters__k_off": "= exp(Kd)"}, "Kd has a unit like uM, and must have no unit"),
        ({"parameters__k_off": "= 1 / (n - 3)"}, "parameters.k_off = .* comes to inf"),
        ({"parameters__k_off": "= 2 n"}, r"write 2 \* n for a product"),
        ({"parameters__k_off": "= (n"}, "expected a closing bracket at its end"),
        ({"parameters__k_off": "= __import__('os')"}, "there is no function '__import__'"),
        ({"parameters__k_off": "= " + "(" * 999}, "nested too deeply"),
        ({"parameters__k_off": "= k_on * A"}, "reverse_rate = .* depends on k_off, which changes"),
        ({"parameters": PARAMETERS | {"A": 1}}, "parameters.A: is the name of a species too"),
        ({"reactions__0__rate": "= k_off"}, r"reactions.0.rate = .* must have a unit like /uM/s"),
        ({"units": {"time": "s"}, "run__duration": "= n"}, "run.duration = .* has no unit"),
        ({"species__A__count": "= n / 2"}, "species.A.count = .* 1.5, which is not whole"),
        (with_law("k_off * A / (Kd + A)"), r"reactions.0.law = .* must have a unit like uM/s"),
        (with_law("k_off * Ca2+"), r"Put the name 'Ca2\+' in quotes"),
        (with_law("k_off * A", rate=0), "reactions.0.rate = 0: cannot stand beside a law"),
        (with_law("k_off * A", reverse_law="0"), "reverse_law = .* runs one way"),
        (
            {"observe__formulas": {"f": "count(A, cell)"}},
            "observe.formulas.f = .* no region 'cell'",
        ),
        ({"species__C__equals": "2 * C"}, "species.C.equals = .* depends on itself"),
        ({"species__C__equals": "2 * A"}, "reactions.0: C is given by a formula"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_formulas_are_refused_with_their_key(changes, message):
    with pytest.raises(jostle.InputError, match=message):
        binding(**changes)


WORDS = [*PARAMETERS, "A", "'Ca2+'", "[A]", "time", "pi", "uM", "s", "{s}", "0", "2", "1e308", ".5"]
WORDS += [*"+-*/^(),<>= ", "**", "==", " and ", "not ", "if(", "exp(", "count(", "sqrt(", "²", "'"]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(WORDS) | st.text(max_size=2), max_size=12).map("".join))
def test_any_text_is_read_or_refused(text):
    for changes in ({"parameters__k_off": f"= {text}"}, with_law(text)):
        try:
            assert isinstance(binding(**changes), jostle.Model)
        except jostle.InputError as error:
            assert str(error).startswith(("parameters.", "reactions.0.", "run.duration"))


def _calls(inner):
    arities = dict.fromkeys((*OF_ONE_NUMBER, "negative", "abs", "sqrt", "not"), 1) | {"if": 3}
    arities |= dict.fromkeys((*COMPARISONS, *"+*/^", "min", "max", "mod", "and", "or"), 2)
    return st.sampled_from(sorted(arities)).flatmap(
        lambda name: st.tuples(*[inner] * arities[name]).map(lambda parts: Call(name, parts))
    )


NUMBERS = st.sampled_from([0.0, 0.3, 1.0, 2.0, 3.0, 7.5]).map(Number)
TREES = st.recursive(NUMBERS | st.sampled_from([Name("time"), Name("#0")]), _calls, max_leaves=6)
# Not of the size of 1e-100, by which `mod` leaves nothing but rounding.
RANGES = st.tuples(st.floats(-8, 8), st.floats(0, 4)).map(lambda pair: tuple(np.round(pair, 6)))


@kernel
def bound_all(code, low, high, may_be_nan):
    bound(code, low, high, may_be_nan)


@settings(max_examples=1500)
@given(TREES, RANGES, RANGES)
@example(Call("/", (Number(2.0), Name("#0"))), (1.0, 1.0), (-0.0, 0.7))
@example(parse_formula("acos(3) * 0 < 1"), (0.0, 1.0), (0.0, 1.0))
@example(parse_formula("if(min(0, max(ln(time), 0)), 2, 3)"), (-2.0, 1.0), (0.0, 1.0))
@example(parse_formula("not mod(7.5, 0.3)"), (0.0, 1.0), (0.0, 1.0))
def test_the_kernels_agree_with_python_and_bound_it(tree, times, counts):
    program = Program(make_model({"A": {}}), [Wanted(Name("#0")), Wanted(tree)])
    watch, shares = program.new_watch(), np.random.default_rng(1).random((2, 12))
    time, count = (
        start + width * one for (start, width), one in zip((times, counts), shares, strict=True)
    )
    found = program.work_out(watch, count[:, None], time, program.outputs)[:, 1]
    reread = parse_formula(formula_text(tree))
    for formula in (tree, reread):
        expected = [
            value_of(formula, {"time": t, "#0": n}) for t, n in zip(time, count, strict=True)
        ]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    watch.low[:] = watch.high[:] = watch.values
    for register, (start, width) in ((0, times), (program.outputs[0], counts)):
        watch.low[register], watch.high[register] = start, start + width
    bound_all(watch.code, watch.low, watch.high, watch.may_be_nan)
    low, high = (side[program.outputs[1]] for side in (watch.low, watch.high))
    sound = found[np.isfinite(found)]
    assert (low - 1e-9 * (1 + abs(sound)) <= sound).all() and (
        sound <= high + 1e-9 * (1 + abs(sound))
    ).all()


def test_a_model_is_built_step_by_step():
    builder = jostle.Builder().parameters(**PARAMETERS).space(["= side", "= side", "= 2 * side"])
    builder.species("A", count="= 10 * n").species("Ca2+").species("C")
    builder.species("Ca2+", concentration="= 4 * Kd").run(method="ode", duration="= 10 / k_off")
    builder.reaction("A + Ca2+ <-> C", rate="= k_on", reverse_rate="= k_off")
    assert builder.build() == binding()
    more = jostle.Builder(binding()).action(every="0.1 s", from_="0.3 s", remove={"species": "C"})
    assert more.build().actions[0].time(1) == 0.4
    assert "diffusion" in inspect.signature(builder.species).parameters
    assert "0 fixes the particles" in builder.species.__doc__
    with pytest.raises(jostle.InputError, match=r"species\.difusion: .* Did you mean 'diffusion'"):
        builder.species("B", difusion=1)


@pytest.mark.parametrize(
    "statement",
    [
        "model.run = None",
        "model.species['A'].count = 5",
        "model.species['B'] = {}",
        "model.parameters['n'] = 4",
        "model.reactions.append({})",
    ],
)
def test_changing_a_model_says_how_to_do_it(statement):
    with pytest.raises((AttributeError, TypeError), match=r"model\.replace.*jostle\.Builder"):
        exec(statement, {"model": binding()})


def test_every_table_is_an_attribute():
    result = run(binding(observe__formulas={"half": "A / 2", "clock": "time"}), "ode")
    assert "formulas" in dir(result) and not hasattr(result, "tracks")
    assert result.formulas[0, 0].values.tolist() == [15, 0]
    assert math.isclose(result.formulas.sel(formula="clock")[0, -1], 1)
