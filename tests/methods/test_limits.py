"""What a method refuses, and which others it recommends."""

import re
from collections import Counter

import pytest
from bounds import random_models as draw
from helpers import make_model
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jostle
from jostle.methods import METHODS
from scripts import methods_table

POINTS = draw.networks("doi", 0.002, draw.ANY_BOUNDARY)
SPHERES = draw.networks("hard", 0.005, draw.WALLED)
MODELS = st.one_of(
    POINTS,
    draw.networks("ssa", 0.01, draw.WALLED),
    draw.with_potentials(SPHERES),
    draw.with_regions(POINTS, surfaces=True, absorbing=True, soft=True),
    draw.with_crowders(draw.with_regions(SPHERES), False, True, "published"),
    draw.assemblies("soft", 0.001, sites=20),
    draw.assemblies("springs", 0.002, sites=20),
)


def refusal_of(model, method):
    try:
        jostle.check(model, method=method)
    except jostle.InputError as error:
        return str(error)


@pytest.mark.slow
def test_a_refusal_recommends_just_the_methods_that_accept_the_model():
    seen = Counter()

    @settings(max_examples=16, suppress_health_check=list(HealthCheck))
    @given(MODELS, st.randoms(use_true_random=True))
    def check(keys, random):
        model = jostle.Model(**keys)
        refusals = {name: refusal_of(model, name) for name in METHODS}
        able = {name for name, text in refusals.items() if text is None}
        for name, text in refusals.items():
            named = set(
                re.findall(rf"\b(?:[Uu]se|or) (?:method )?({'|'.join(METHODS)})\b", text or "")
            )
            if named or "cannot honour" in (text or ""):
                assert named == able, text
                seen[name] += bool(named)

    check()
    assert all(seen[name] for name in METHODS)


def test_a_limit_that_hangs_on_numbers_rules_a_method_out_too():
    species = {name: {"radius": 0.1, "diffusion": 1, "count": 5} for name in "AB"}
    model = make_model(species, [{"equation": "A + B -> B", "rate": 12}], run={"duration": 1})
    assert refusal_of(model, "mc").endswith("Use ode or ssa or doi.")
    assert refusal_of(model, "hard").endswith("constants. Use ode or ssa or doi.")


def test_a_combination_that_no_method_runs_is_named():
    ball = {"types": {"a": {"radius": 1, "diffusion": 1}}, "sites": [{"type": "a"}], "count": 1}
    model = make_model({}, boundary="absorbing", molecules={"M": ball}, run={"duration": 1})
    with pytest.raises(
        jostle.InputError, match=r"molecules together with absorbing walls\. No method"
    ):
        jostle.check(model, method="soft")


def test_the_manual_has_the_table_of_limits():
    assert methods_table.table() in methods_table.PAGE.read_text("utf-8")
