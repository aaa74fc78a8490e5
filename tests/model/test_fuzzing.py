"""Whatever our own parsers are fed, the outcome is a model or a refusal in words.

JOSTLE_TEST_EFFORT multiplies the number of cases.
"""

import copy
import os
import re
import tomllib
from importlib import resources
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import jostle
from jostle.model.equation import NAME, parse_equation

CASES = 150 * int(os.environ.get("JOSTLE_TEST_EFFORT", 1))
EXAMPLES = sorted(
    file.read_text("utf-8")
    for file in resources.files("jostle.examples").iterdir()
    if file.name.endswith(".toml")
)
SPRINGSALAD = (Path(__file__).parents[1] / "data" / "receptor.ssld").read_text("utf-8")
ODD_WORDS = [
    *[
        "0",
        "-1",
        "0.5",
        "1e-320",
        "1e308",
        "1e999",
        "nan",
        "inf",
        "-inf",
        "1,5",
        "²",
        "٣",
        "true",
        "null",
    ],
    *[
        "[",
        "]",
        "[[",
        "]]",
        "{",
        "}",
        "=",
        ":",
        "::",
        ",",
        ".",
        "'",
        '"',
        "#",
        "*",
        "***",
        "+",
        "->",
        "<->",
        "\\",
        "\x00",
        "\n",
    ],
    "9" * 30,
    "9" * 5000,
    "",
]
ODD_VALUES = [
    *(0, -1, 1, 3, 2**63 - 1, 0.5, -0.0, 1e-320, 1e308, float("nan"), float("inf"), True, False),
    *("", " ", "1 nm", "-1 s", "1 degC", "1 nm^999", "1/0 s", "9**9**9 nm", "1 (nm", "nm", "1 %"),
    *("1e999 nm", "1 nm^0.5", "1 dB", "1 /", "A:b:c:d", ":", "*", "x.y", "\0"),
    *([], [[]], [0], [0, 0], [1, 1, 1], [-1, 2, 7, 99], ["", ""], [[0, 0]], {}, [{}], {"x": {}}),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder, mesh = tmp_path_factory.mktemp("fuzzing"), "calcium_spine.off"
    (folder / mesh).write_bytes((resources.files("jostle.examples") / mesh).read_bytes())
    return folder / "model"


def load_or_refuse(path, content):
    """A model must also survive being written and read again."""
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    try:
        model = jostle.load(path)
    except jostle.InputError as error:
        for line in str(error).split("\n"):
            assert re.fullmatch(rf"{re.escape(str(path))}: .+", line), line
        assert not re.search("Traceback|pydantic|object has no|NoneType", str(error))
        return None
    jostle.save(model, path)
    assert jostle.load(path) == model
    return model


def damaged(text, random):
    """With a few lines or words lost, doubled, exchanged or replaced, or its end cut off."""
    for _ in range(random.choice([1, 1, 2, 3])):
        pattern = random.choice([r".*\n|.+", r"[\w.+-]+ *|[^\w.+-]\s*"])
        pieces = re.findall(pattern, text) or [""]
        here, there = (random.randrange(len(pieces)) for _ in range(2))
        match random.randrange(9):
            case 0:
                del pieces[here:]
            case 1 | 2:
                del pieces[here]
            case 3:
                pieces.insert(there, pieces[here])
            case 4 | 5:
                pieces[here], pieces[there] = pieces[there], pieces[here]
            case _:
                numbers = [n for n, piece in enumerate(pieces) if piece[:1].isdigit()]
                pieces[random.choice(numbers or [here])] = random.choice(ODD_WORDS) + " "
        text = "".join(pieces)
    return text


def places(table):
    """Every (container, key) in nested tables and lists."""
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from places(value)


def test_the_originals_load(path):
    for text in [*EXAMPLES, SPRINGSALAD]:
        assert load_or_refuse(path, text) is not None


@settings(max_examples=CASES)
@given(st.sampled_from(EXAMPLES), st.randoms(use_true_random=True))
def test_damaged_toml(path, text, random):
    load_or_refuse(path, damaged(re.sub("#.*", "", text), random))


@settings(max_examples=2 * CASES)
@given(st.sampled_from(EXAMPLES), st.sampled_from(EXAMPLES), st.randoms(use_true_random=True))
def test_valid_toml_with_wrong_contents(path, text, other, random):
    tables = tomllib.loads(text)
    for _ in range(random.choice([1, 1, 2, 3])):
        table, key = random.choice(list(places(tables)))
        donor, donor_key = random.choice(list(places(tomllib.loads(random.choice([text, other])))))
        match random.randrange(5):
            case 0:
                del table[key]
            case 1:
                table[key] = donor[donor_key]
            case 2 if isinstance(table, dict):
                table[str(donor_key)] = donor[donor_key]
            case _:
                table[key] = copy.deepcopy(random.choice(ODD_VALUES))
    load_or_refuse(path, tomli_w.dumps(tables))


@settings(max_examples=2 * CASES)
@given(st.randoms(use_true_random=True))
def test_damaged_springsalad(path, random):
    load_or_refuse(path, damaged(SPRINGSALAD, random))


@settings(max_examples=CASES)
@given(st.binary() | st.text())
def test_noise_is_no_model(path, content):
    assert load_or_refuse(path, content) is None


@settings(max_examples=CASES)
@given(st.lists(st.sampled_from([*ODD_WORDS, *"AB2 +∅⇌<>-"]) | st.characters()).map("".join))
def test_any_equation(text):
    try:
        equation = parse_equation(text)
    except ValueError as error:
        assert re.search("write it like|both sides", str(error))
    else:
        assert parse_equation(str(equation)) == equation


_TERMS = st.lists(st.tuples(st.integers(1, 3), st.from_regex(NAME, fullmatch=True)), max_size=3)


@settings(max_examples=CASES // 3)
@given(_TERMS, _TERMS, st.sampled_from(["->", "-->", "→", "<->", "<=>", "⇌"]), st.text(" \t"))
def test_equations_mean_what_they_say(left, right, arrow, gap):
    sides = [[name for count, name in terms for _ in range(count)] for terms in (left, right)]
    text = f"{gap}{arrow}{gap}".join(
        f"{gap}+{gap}".join(f"{count}{gap}{name}" for count, name in terms) or "0"
        for terms in (left, right)
    )
    if sorted(sides[0]) == sorted(sides[1]):
        with pytest.raises(ValueError, match="both sides"):
            parse_equation(text)
    else:
        assert parse_equation(text) == (*map(tuple, sides), arrow in ("<->", "<=>", "⇌"))
