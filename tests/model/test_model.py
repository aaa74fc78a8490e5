"""Reading models: units, spellings, overrides, and what is refused."""

import codecs
import pickle
import re

import numpy as np
import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jostle
from jostle.model.equation import parse_equation
from jostle.model.units import (
    COMMON_UNITS,
    DIFFUSION,
    LENGTH,
    STIFFNESS,
    Dimension,
    Units,
    unit_by_pint,
)

CLEAN = """\
format = 1
[units]
length = "nm"
time = "us"
[space]
size = [50, 50, 50]
boundary = "periodic"
[species.A]
radius = 1.5
diffusion = "10 um^2/s"
count = 20
[species.B]
radius = 2
diffusion = 5
concentration = "133 uM"
[species.C]
radius = 2.5
diffusion = 4
[[potentials]]
kind = "repulsion"
stiffness = "10 kJ/mol/nm^2"
[[reactions]]
equation = "A + B <-> C"
rate = "25 /uM/s"
reverse_rate = "100 /s"
[observe]
msd = ["A"]
[run]
method = "soft"
dt = 0.001
duration = 1
sample = 0.1
"""


@pytest.fixture
def load(tmp_path):
    def load(content, changes=None):
        path = tmp_path / "model.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jostle.load(path, changes)

    return load


def test_values_are_in_the_models_units(load):
    model = load(CLEAN)
    assert model.species["A"].diffusion == 10
    assert model.species["B"].concentration == pytest.approx(133e-6 * 0.602214076)
    assert model.reactions[0].rate == pytest.approx(25 / 0.602214076)
    assert model.units.thermal_energy == pytest.approx(2.43738, rel=1e-5)


FANCY = CLEAN.replace("um^2", "µm²").replace("uM", "µM").replace('"us"', '"µs"')


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + FANCY.encode(),
        FANCY.encode("utf-16"),
        FANCY.encode("utf-16-le"),
        FANCY.encode("utf-16-be"),
        codecs.BOM_UTF16_BE + FANCY.encode("utf-16-be"),
        FANCY.encode("utf-32"),
        FANCY.replace("\n", "\r\n").encode("cp1252"),
        FANCY.replace("\n", "\r"),
        FANCY.replace("µ", "μ"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace("A + B <-> C", "A+B ⇌ C"),
        CLEAN.replace("<->", "<=>") + "\x1a",
        CLEAN.replace("25 /uM/s", "25 µM⁻¹ s⁻¹").replace("100 /s", "100 1/s"),
    ],
    ids=range(13),
)
def test_a_file_reads_the_same_however_it_was_saved(load, content):
    assert load(content) == load(CLEAN)


UNITS = Units.declare(None, 300.0)
ON_RATE = Dimension(length=3, time=-1)


@pytest.mark.parametrize(
    ("text", "dimension", "value"),
    [
        ("1um**2/s", DIFFUSION, 1e6),
        ("1e-8 cm2 s-1", DIFFUSION, 1e6),
        ("6 µm²·min⁻¹", DIFFUSION, 1e5),
        ("15 Å", LENGTH, 1.5),
        ("2 kcal/(mol Å^2)", STIFFNESS, 836.8),
        ("1 kT/nm^2", STIFFNESS, 2.494339),
        ("1 pN/nm", STIFFNESS, 0.602214),
        ("1e6 /(M*s)", ON_RATE, 1.660539e6),
        ("1e6 1/M/s", ON_RATE, 1.660539e6),
        ("1e6 L/mol/s", ON_RATE, 1.660539e6),
        ("1 (uM s)^-1", ON_RATE, 1.660539e6),
        ("5 molecules/um^2", Dimension(length=-2), 5e-6),
    ],
)
def test_units(text, dimension, value):
    assert UNITS.convert(text, dimension) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "1,5 nm",
        "1 000 nm",
        "10² nm",
        "1.5.2 nm",
        "2*3 nm",
        "nm",
        "1 nm/",
        "1 (nm",
        "1 nm^9^9^9",
        "1 nM",
        "1 % nm",
        "1 pi nm",
        "1e400 nm",
        "__import__('os').getpid()",
        "1 nm; 2",
        "1 nm^1.5",
        "1 degC",
    ],
)
def test_what_is_no_length_is_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        UNITS.convert(text, LENGTH)


@given(
    st.text("0123456789.e-+ nmsµM/*^()²⁻kTJol", max_size=14), st.text("AB2 0+<->⇌*'", max_size=14)
)
def test_parsers_give_a_value_or_a_clean_refusal(quantity, equation):
    for parse in (lambda: UNITS.convert(quantity, LENGTH), lambda: parse_equation(equation)):
        try:
            assert parse() is not None
        except ValueError as refusal:
            assert type(refusal) is ValueError


def test_the_common_units_are_those_of_pint():
    for name, (size, dimension) in COMMON_UNITS.items():
        assert unit_by_pint(name) == (pytest.approx(size, rel=1e-14, abs=0), dimension)


def test_equations():
    assert parse_equation("2A + B* → 0") == (("A", "A", "B*"), (), False)
    assert parse_equation("∅ <-> 2 α_1") == ((), ("α_1", "α_1"), True)  # noqa: RUF001


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            "diffusion = 5",
            "difusion = 5",
            "species.B.difusion = 5: unknown key. Did you mean 'diffusion'?",
        ),
        ("[observe]", "[observables]", "observables: unknown key. Did you mean 'observe'?"),
        ('"periodic"', '"periodc"', "Did you mean 'periodic'?"),
        ("A + B <->", "A + X <->", "no species 'X'"),
        (
            '["A"]',
            '["a"]',
            "observe.msd.0 = \"a\": there is no species 'a' in [species]. Did you mean 'A'?",
        ),
        (
            "10 um^2/s",
            "10 um/s",
            "species.A.diffusion = \"10 um/s\": 'um/s' is the wrong kind of unit",
        ),
        ("25 /uM/s", "25 /s", 'see also rates = "volume"'),
        ("radius = 2\n", "radius = nan\n", "species.B.radius = nan: must be a finite number"),
        ("radius = 2\n", "radius = -2\n", "species.B.radius = -2: must not be negative"),
        ("radius = 2\n", "radius = true\n", "species.B.radius = true: expected a number"),
        ("dt = 0.001", "dt = 0", "run.dt = 0: must be greater than zero"),
        ("[50, 50, 50]", "[50, 0, 50]", "space.size.1 = 0"),
        ("[50, 50, 50]", "[50]", "three lengths, or two"),
        ("count = 20", "count = 2.5", "species.A.count = 2.5: must be a whole number"),
        ("count = 20", "count = 2\nconcentration = 1", "cannot stand beside count"),
        (
            "count = 20",
            "positions = [[0, 0, 26]]",
            "species.A.positions.0 = [0.0, 0.0, 26.0]: is outside",
        ),
        ("count = 20", "positions = [[0, 0]]", "needs 3 coordinates"),
        (
            'time = "us"\n',
            "",
            'run.dt = 0.001: needs a unit, as in "0.001 s", or give time in [units]',
        ),
        ('"10 kJ/mol/nm^2"', "10", "give energy in [units]"),
        ('length = "nm"', 'length = "ns"', 'units.length = "ns": is not a unit of length'),
        ('reverse_rate = "100 /s"', "", "reactions.0.reverse_rate: is required"),
        ("<->", "->", "runs one way"),
        ("dt = 0.001", "dt = 1 ns", "line 30 is not valid TOML"),
        ('"soft"', "“soft”", "straight quotes"),
        ("format = 1", "format = 2", "upgrade"),
        ("[species.C]", '[species."=1+1"]\n[species.C]', "a name is a letter"),
        ("[species.C]", "[species.time]\n[species.C]", "taken by a column"),
        ("[[reactions]]", "[reactions]", "[[double brackets]]"),
        ('"soft"', '"sotf"', "Did you mean 'soft'?"),
        ("diffusion = 4", "", "species.C.diffusion: is required by method soft"),
        (
            "count = 20",
            "count = 20000",
            "species.A.count (20,000 particles): the particles would fill 226%",
        ),
        ("count = 20", "count = 1e13", "GB of memory"),
        ("radius = 2\n", "radius = 13\n", "more than half of the periodic box"),
        ("dt = 0.001", "dt = 1e-20", "steps, and the most is"),
        ("sample = 0.1", "sample = 1e-12", "samples, and the most is"),
        ('msd = ["A"]', 'rdf = {pairs = [["A", "B"]], max = 30}', "observe.rdf.max"),
    ],
)
def test_bad_input_names_the_key_the_value_and_the_way_out(load, old, new, complaint):
    assert old in CLEAN
    with pytest.raises(jostle.InputError, match=re.escape(complaint)):
        jostle.check(load(CLEAN.replace(old, new)))


def test_2d_asks_for_another_kind_of_rate(load):
    changes = {"space.size": [50, 50], "species.B.count": 3, "reactions.0.rate": 1}
    with pytest.raises(jostle.InputError, match="2D has no steady macroscopic rate"):
        load(CLEAN, changes)
    assert load(CLEAN, {**changes, "reactions.0.rates": "intrinsic"}).space.dimension == 2


@pytest.mark.parametrize("content", [b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", b"\x81\x8d\x8f", b""])
def test_what_is_no_model_is_refused(load, content):
    with pytest.raises(jostle.InputError, match=r"model\.toml: "):
        load(content)


def test_overrides(load):
    model = load(CLEAN)
    changed = model.replace({"species.B.count": 7, "space.size.2": "1 um", "observe.msd": None})
    assert (changed.species["B"].count, changed.species["B"].concentration) == (7, None)
    assert changed.space.size == (50, 50, 1000)
    assert changed.observe.msd == ()
    assert model == load(CLEAN)


@pytest.mark.parametrize(
    "key",
    [
        "species.a.count",
        "species.A.cuont",
        "reactions.1.rate",
        "reactions.-1.rate",
        "run.dt.x",
        "rn.dt",
        "run..dt",
    ],
)
def test_an_override_is_never_ignored(load, key):
    with pytest.raises(jostle.InputError):
        load(CLEAN, {key: 1})


def test_a_model_is_immutable_and_survives_round_trips(load, tmp_path):
    model = load(FANCY)
    with pytest.raises(AttributeError):
        model.run = None
    with pytest.raises(ValueError, match="frozen"):
        model.species["A"].count = 1
    jostle.save(model, tmp_path / "again.toml")
    assert jostle.load(tmp_path / "again.toml") == pickle.loads(pickle.dumps(model)) == model


def test_python_models_take_pint_and_numpy():
    unit = pint.UnitRegistry()
    model = jostle.Model(
        space={"size": np.ones(3) * unit.um},
        species={"A": {"diffusion": 2 * unit("um**2/s"), "count": np.int64(3)}},
        reactions=[{"equation": "A -> 0", "rate": 5 / unit.ms}],
    )
    assert (model.space.size[0], model.species["A"].diffusion, model.reactions[0].rate) == (
        1e3,
        2e6,
        5e3,
    )


@pytest.mark.parametrize("name", jostle.example_names())
def test_examples_have_no_warnings(name):
    assert jostle.check(jostle.example(name)).warnings == ()


def test_a_pasted_byte_does_not_garble_the_rest_of_a_file(tmp_path):
    text = '[space]\nsize = ["1 µm", "1 µm"]\n[species."Nüß"]\ncount = 1\n'
    (tmp_path / "model.toml").write_bytes(text.encode() + "# café".encode("cp1252"))
    assert list(jostle.load(tmp_path / "model.toml").species) == ["Nüß"]
