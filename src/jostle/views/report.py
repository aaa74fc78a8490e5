"""A run as one HTML file, which needs nothing else."""

from importlib.resources import files
from typing import Any

import numpy as np

from jostle._version import __version__
from jostle.errors import JostleError
from jostle.formats.model_file import as_toml
from jostle.markup import Html, joined, note, table, tag
from jostle.methods.check import _HEADINGS, check
from jostle.model.summary import model_html
from jostle.model.units import TIME
from jostle.results import folder
from jostle.results.reader import RunReader
from jostle.results.trajectory import Trajectory
from jostle.views.charts import Charts
from jostle.views.player import player
from jostle.views.summary import run_facts, run_warnings

_LONGEST_SOURCE = 100_000  # characters
# The policy has the browser refuse any request, whatever the page may hold.
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
    "style-src 'unsafe-inline'; script-src 'unsafe-inline'\">"
    '<link rel="icon" href="data:,">'
)


def report(result: RunReader, replicate: int | None, *, is_foreign: bool) -> str:
    """`is_foreign` says that another build of Jostle made the run."""
    manifest, name = folder.read_manifest(result.path), result.path.resolve().name
    times, replicates = np.zeros(0), set()
    for blocks in result._blocks(result._describe("counts")):
        times = np.union1d(times, blocks.time)
        replicates.update(blocks.replicate.tolist())
    facts = run_facts(result)
    sections = {}
    if len(times):
        facts["simulated"] = result.model.units.show(times[-1], TIME)
        # A replicate of a run that goes on may have no samples yet.
        shown = min(replicates) if replicate is None else replicate
        if {"positions", "sites"} & {*result.tables}:
            sections["Particles"] = player(Trajectory(result, shown))
        sections |= Charts(result, times, len(replicates)).sections()
    if "seconds" in manifest:
        facts["wall time"] = f"{manifest['seconds']:,.1f} s"
    sections |= {
        "Model": _model(result, manifest),
        "Derived parameters": joined(
            [_derived(result, manifest, is_foreign), *map(note, result.notices)]
        ),
    }
    anchors = {title: title.lower().replace(" ", "-") for title, body in sections.items() if body}
    body = [
        tag(
            "header",
            tag("p", f"Jostle {manifest.get('version', '')}"),
            tag("h1", name),
            tag("dl", *(tag("div", tag("dt", key), tag("dd", facts[key])) for key in facts)),
        ),
        tag("nav", tag("div", *(tag("a", title, href=f"#{anchors[title]}") for title in anchors))),
        tag(
            "main",
            _state(result, manifest, len(replicates)),
            run_warnings(result),
            *(tag("section", tag("h2", one), sections[one], id=anchors[one]) for one in anchors),
        ),
        tag("script", _asset("player.js")) if "Particles" in sections else None,
    ]
    head = tag("head", _HEAD, tag("title", f"{name} · Jostle"), tag("style", _asset("report.css")))
    return f"<!doctype html>\n{tag('html', head, tag('body', *body), lang='en')}\n"


def _asset(name: str) -> Html:
    return Html(files("jostle.views").joinpath(name).read_text("utf-8"))


def _state(result: RunReader, manifest: dict[str, Any], replicates: int) -> Html:
    notes = []
    if result.status != "finished":
        cause = f": {manifest['error']}" if manifest.get("error") else ""
        text = (
            f"This run is incomplete ({result.status}{cause}). It has samples of {replicates:,} of "
            f"{result.model.run.replicates:,} replicates, and each mean is over those that got "
            "that far."
        )
        notes.append(note(text, "warning"))
    if not {"positions", "sites"} & {*result.tables}:
        mixed = not result._traits.has_space
        advice = "this method is well mixed" if mixed else "set observe.positions to record them"
        notes.append(note(f"There are no positions to show: {advice}."))
    return joined(notes)


def _model(result: RunReader, manifest: dict[str, Any]) -> Html:
    def step(entry: dict[str, Any]) -> str:
        if "run" in entry:
            return f"run for {show(entry['run'], TIME)}"
        if "add" in entry:
            count = entry["count"]
            return f"add {count if isinstance(count, str) else f'{count:g}'} of {entry['add']}"
        if "remove" in entry:
            return f"remove {entry['remove']}"
        if "convert" in entry:
            return f"convert {entry['convert']} to {entry['to']}"
        return f"set {entry.get('set')} to {entry.get('to')}"

    show, source = result.model.units.show, as_toml(result.model)
    if len(source) > _LONGEST_SOURCE:
        source = f"{source[:_LONGEST_SOURCE]}\n\n... Cut short. All of it is in {folder.MODEL}."
    stages = [[show(entry["time"], TIME), step(entry)] for entry in manifest.get("history", ())]
    return joined(
        [
            model_html(result.model),
            note("That is the model at the start. The run had these stages:") if stages else None,
            table(["at", "stage"], stages),
            tag("details", tag("summary", "The model file, as it was run"), tag("pre", source)),
        ]
    )


def _derived(result: RunReader, manifest: dict[str, Any], is_foreign: bool) -> Html:
    """A run folder does not hold them, so they are worked out again."""
    model = result.model
    stages = [entry["run"] for entry in manifest.get("history", ()) if "run" in entry]
    try:
        found = check(model, duration=f"{stages[0]!r} {model.units.time}" if stages else None)
    except JostleError as error:
        return note(f"They cannot be worked out here: {error}", "warning")
    said = [f"Particles fill {found.volume_fraction:.1%} of the volume at the start."]
    if found.recommended_dt:
        said.append(f"The recommended step is {model.units.show(found.recommended_dt, TIME)}.")
    if len(stages) > 1:
        said.append("These hold for the first stage.")
    if is_foreign or manifest.get("mixed"):
        said.append(f"They are this build's ({__version__}), which did not make all of this run.")
    return joined([tag("p", " ".join(said)), table(_HEADINGS, [*map(found._row, found.reactions)])])
