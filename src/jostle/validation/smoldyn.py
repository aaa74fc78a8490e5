"""Smoldyn's own files, beside its stored results and beside runs of it.

The folder has `models`, with `reference.csv`, and `corpus`, with `index.csv`.
"""

import contextlib
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jostle
from jostle.errors import InputError
from jostle.validation import smoldyn_peer as peer
from jostle.validation.findings import FALSE_ALARM, Estimate, difference, mean_of
from jostle.validation.sheet import Sheet
from jostle.validation.tools import run

_SOURCE = "Smoldyn 2.74"
# Where Jostle differs on purpose, as the page on Smoldyn explains.
_DIFFERENT = {"hemisphere.txt": "a long step"}
# For each seed: the steps of single particles, and what a step itself counts for.
_WORK, _STEP = 2e6, 30
_SEEDS, _MOST_PARTICLES = 16, 200_000
_COUNTS = "compared"
_PATIENCE = 120  # seconds


def _compare(sheet: Sheet, file: str, found: dict[str, tuple[Estimate, Estimate]]) -> None:
    """All counts together, and by itself each of the few that are known best."""
    reason = _DIFFERENT.get(Path(file).name)
    how: dict[str, Any] = {"relation": ""} if reason else {}
    source = f"{_SOURCE}; differs by {reason}" if reason else _SOURCE
    gaps = {name: difference(*both) for name, both in found.items()}
    gaps = {name: gap for name, gap in gaps.items() if gap.error or gap.value}
    if not gaps:
        return
    scores = [
        stats.norm.isf(stats.t.sf(abs(gap.value) / (gap.error or 1e-9), gap.freedom))
        for gap in gaps.values()
    ]
    limit, worst = Estimate(stats.norm.isf(FALSE_ALARM / 2 / len(gaps))), [*gaps][np.argmax(scores)]
    label = f"{file}: errors by which the worst of {len(gaps)} counts is off, {worst}"
    sheet.compare(label, Estimate(float(max(scores))), limit, source, **{"relation": "<", **how})
    for name in sorted(gaps, key=lambda one: gaps[one].error / (found[one][1].value or 1e-9))[:2]:
        if gaps[name].error < 0.015 * found[name][1].value:
            sheet.compare(f"{file}: {name}", *found[name], source, **how)


def stored(sheet: Sheet) -> None:
    assert sheet.folder is not None
    for file, rows in pd.read_csv(sheet.folder / "models/reference.csv").groupby("file"):
        try:
            model = jostle.load(sheet.folder / "models" / str(file))
        except InputError as error:
            if "is not supported" in str(error):
                continue
            raise
        duration, seeds = float(rows["time"].iloc[0]), int(rows["seeds"].iloc[0])
        result = run(
            model.replace({"observe": {}}), duration, duration, replicates=seeds * sheet.effort
        )
        found = {}
        for row in rows.to_dict("records"):
            name, _, state = row["species"].partition("(")
            form = name if state == "solution)" else row["species"]
            counts = (result.array("forms") if state else result.counts).sel(species=form)
            expected = Estimate(row["mean"], row["standard_error"], seeds - 1)
            found[row["species"]] = mean_of(counts.values[:, -1]), expected
        _compare(sheet, str(file), found)


def _beside_smoldyn(
    path: Path, model: jostle.Model, seeds: int
) -> dict[str, tuple[Estimate, Estimate]]:
    """Counts at the end, in all and within a part of the box."""
    dt, duration = float(model.run.dt or 0), float(model.run.duration or 0)
    particles = run(model, dt, dt).counts.sum("species").max().item()
    if particles > _MOST_PARTICLES:
        return {}
    with tempfile.TemporaryDirectory() as name:
        output = (
            f"output_files {_COUNTS}\ncmd a molcountheader {_COUNTS}\ncmd a molcount {_COUNTS}\n"
        )
        copy = peer.shortened(path, Path(name), 1e30, output)
        layout = jostle.load(copy, {"run.duration": dt}).observe.smoldyn
        assert layout is not None
        spans = np.array(layout.origin)[:, None] + np.outer(model.space.size, [-0.37, 0.11])
        output += f"cmd a molcountinbox {' '.join(map(repr, spans.ravel().tolist()))} {_COUNTS}"
        steps = min(round(duration / dt), math.ceil(_WORK / (particles + _STEP)))
        copy = peer.shortened(path, Path(name), layout.start + (steps - 0.5) * dt, output)
        peer.run_smoldyn(peer.with_seeds(copy, range(1, seeds + 1), _COUNTS), _PATIENCE)
        theirs = [peer.read_counts(Path(name) / f"{_COUNTS}{seed + 1}") for seed in range(seeds)]
        result, ours = run(copy, None, None, replicates=2 * seeds), []
        for replicate in range(2 * seeds):
            result.export("smoldyn", Path(name) / "own", replicate=replicate)
            ours.append(peer.read_counts(Path(name) / "own" / _COUNTS))
    found = {}
    for species in ours[0]:
        own, other = (
            np.array([one.get(species, 0 * next(iter(one.values()))) for one in runs])
            for runs in (ours, theirs)
        )
        # Smoldyn does not always write the second row.
        for row, where in enumerate(("", " in a part of the box")[: other.shape[1]]):
            # The mean of rarer ones is far from Gaussian.
            if max(own[:, row].mean(), other[:, row].mean()) * seeds >= 16:
                found[species + where] = mean_of(own[:, row]), mean_of(other[:, row])
    return found


def corpus(sheet: Sheet) -> None:
    assert sheet.folder is not None
    index = pd.read_csv(sheet.folder / "corpus/index.csv")
    files, runs, compared = index["file"][index["in_scope"] == "yes"], 0, 0
    for file in files:
        try:
            model = jostle.load(path := sheet.folder / "corpus" / file)
        except InputError:
            continue
        runs += 1
        with contextlib.suppress(peer.PeerFailed):
            _compare(sheet, file, _beside_smoldyn(path, model, _SEEDS * math.isqrt(sheet.effort)))
            compared += 1
    sheet.compare("files run by both", Estimate(compared), 30, "target", relation=">")
    sheet.compare(
        "share of the files in scope that run",
        Estimate(runs / len(files)),
        0.95,
        "target",
        relation=">",
    )


def oscillation(sheet: Sheet) -> None:
    """The period of MinD's mean position along the cell, from its spectrum."""
    assert sheet.folder is not None
    watch = {"every": 1, "record": {"what": "moments", "species": "MinD_ATP(front)"}}
    result = run(
        sheet.folder / "models/Min1.txt", 400, 400, replicates=3, changes={"actions": [watch]}
    )
    places = (
        result.table("record_0").pivot(index="replicate", columns="time", values="x").to_numpy()
    )
    settled = places[:, 100:]
    power = np.abs(np.fft.rfft(settled * np.hanning(settled.shape[1]), 2**14))
    periods = 2**14 / (1 + power[:, 1:].argmax(axis=1))
    sheet.panel("time (s)", "mean x of bound MinD (µm)").plot(places[0], linewidth=1)
    sheet.compare(
        "period (s)", Estimate(*mean_of(periods)[:2]), 37, "one stored run of Smoldyn", within=0.1
    )
