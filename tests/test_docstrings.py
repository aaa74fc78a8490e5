"""The public interface and the tables of a model say what each argument and key means."""

import inspect
import re

import pytest

import jostle
from jostle import theory
from jostle.model.model import Table, _Document

PUBLIC = {name: getattr(jostle, name) for name in jostle.__all__}
PUBLIC |= {name: getattr(theory, name) for name in theory.__all__}
PUBLIC = {name: one for name, one in PUBLIC.items() if callable(one)}
MEMBERS = {
    f"{name}.{key}": member
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner) and not issubclass(owner, Exception)
    for key, member in inspect.getmembers(owner)
    if not key.startswith("_")
}
TABLES = [table for table in Table.__subclasses__() if table is not _Document]


def described(documented):
    """What its own docstring says of each name: in an entry of a section, or else in its prose."""
    assert documented.__doc__, "has no docstring"
    text = inspect.cleandoc(documented.__doc__)
    prose = re.split(r"^(?:Args|Attributes):$", text, flags=re.M)[0]
    found = dict.fromkeys(re.findall(r"`(\w+)`", prose), prose)
    for names, meaning in re.findall(r"^    (\w+(?:, \w+)*): (.+(?:\n {8}.+)*)", text, re.M):
        found |= dict.fromkeys(names.split(", "), meaning)
    return found


def dimension_is_given(name, documented):
    meaning = described(documented)[name]
    if other := re.match(r"as in `(?:jostle\.)?(\w+)`", meaning):
        return dimension_is_given(name, PUBLIC[other[1]])
    return re.search(r"\[[^]]*(length|time|energy|temperature|kT|radians|dimensionless)", meaning)


@pytest.mark.parametrize("name", PUBLIC | MEMBERS)
def test_each_argument_is_named(name):
    one = (PUBLIC | MEMBERS)[name]
    named = described(one)
    if callable(one) and not (inspect.isclass(one) and issubclass(one, Exception)):
        assert inspect.signature(one).parameters.keys() - {"self"} <= named.keys()


@pytest.mark.parametrize("name", theory.__all__)
def test_each_quantity_of_a_formula_has_its_dimension(name):
    for argument in inspect.signature(PUBLIC[name]).parameters.keys() - {"dimension", "reversible"}:
        assert dimension_is_given(argument, PUBLIC[name]), argument


@pytest.mark.parametrize("table", TABLES)
def test_each_key_is_named_and_each_quantity_has_its_dimension(table):
    assert table.model_fields.keys() <= described(table).keys()
    for key, field in table.model_fields.items():
        if re.search(r"\bfloat\b", str(field.annotation)):
            assert dimension_is_given(key, table), key


def test_the_model_names_its_tables():
    assert _Document.model_fields.keys() <= described(jostle.Model).keys()
