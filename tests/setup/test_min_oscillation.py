"""MinD swings from pole to pole with a period of about 40 s (Huang, Meir & Wingreen 2003)."""

import numpy as np
import pytest
from helpers import run, warnings_allowed

import jostle


@pytest.mark.slow
@pytest.mark.parametrize("source", ["example", "public"])
def test_the_period(source, request):
    if source == "example":
        model = jostle.example("min_oscillation")
    else:
        model = jostle.load(request.getfixturevalue("shared") / "models/min_oscillation.toml")
    assert not jostle.check(model).warnings
    # The chosen step is twenty times shorter.
    with warnings_allowed():
        profile = run(model, "doi", dt=0.002, duration=160).profile.sum("species").values[0, 30:]
    lead = (profile[:, :10].sum(axis=1) - profile[:, 10:].sum(axis=1)) / profile.sum(axis=1)
    assert lead.min() < -0.5 < 0.5 < lead.max()
    power = np.abs(np.fft.rfft(lead - lead.mean(), 4096))
    assert 4096 / power.argmax() == pytest.approx(40, rel=0.15)
