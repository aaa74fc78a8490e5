"""Run folders of every released format open, whole. The stored files never change."""

import io
from pathlib import Path

import pytest

import jostle

STORED = Path(__file__).parents[1] / "stored"


def test_format_1():
    result = jostle.open(STORED / "format-1")
    assert (result.status, result.seed, result.model.reactions[0].name) == ("finished", 7, "bind")
    assert result.tables == ("counts", "msd", "positions", "rdf", "profile", "energy", "events")
    for name in result.tables:
        expected = (STORED / f"format-1-{name}.csv").read_text().splitlines()
        assert exported(result, name) == expected
    assert result.rdf.dims == ("replicate", "time", "r", "pair")
    assert jostle.check(result.model).dt == pytest.approx(result.dt)


def exported(result, name):
    text = io.StringIO()
    result.export(name, text)
    return text.getvalue().splitlines()
