"""The report's view of the particles: its controls, and the data that player.js draws."""

import base64
import json
from typing import Any

import numpy as np

from jostle.markup import Html, joined, note, tag
from jostle.results.trajectory import Frame, Trajectory, evenly
from jostle.views import scene
from jostle.views.outlines import WALL_COLOUR

MOST_PARTICLES = 20_000  # in a frame; rows are stored in 16 bits
MOST_FRAMES = 200
_BYTES = 2_400_000  # for all frames
_STEPS = 65535  # of a coordinate
_GOLDEN = (5**0.5 - 1) / 2


def _shares(trajectory: Trajectory) -> np.ndarray:
    """The share of each kind to show. Rare species are kept whole, and common ones thinned."""
    _, owner = np.unique([kind.owner for kind in trajectory.kinds], return_inverse=True)
    peaks = np.bincount(owner, trajectory.peak)
    rising = np.sort(peaks)
    limits = (MOST_PARTICLES - np.cumsum(rising) + rising) / np.arange(len(rising), 0, -1)
    limit = limits[np.argmax(rising > limits)] if peaks.sum() > MOST_PARTICLES else np.inf
    return np.minimum(limit / np.maximum(peaks, 1), 1)[owner]


def _thinned(frame: Frame, shares: np.ndarray) -> Frame:
    """Molecules are chosen by id, so that the same ones show in every frame, and whole."""
    keep = frame.owner * _GOLDEN % 1 < shares[frame.kind]
    return frame.subset(keep & (np.cumsum(keep) <= _STEPS))


def _packed(frame: Frame, low: np.ndarray, step: float) -> dict[str, Any]:
    """Rows of kind, x, y and z, then the pairs of rows that links join, then those of bonds."""
    cells = np.rint((frame.position - low) / step).clip(0, _STEPS)
    words = np.concatenate([np.c_[frame.kind, cells], frame.links, frame.bonds], axis=None)
    return {
        "time": frame.time,
        "count": len(frame.id),
        "links": len(frame.links),
        "centres": ((frame.centres - low) / step).round().tolist(),
        "words": base64.b64encode(words.astype("<u2").tobytes()).decode(),
    }


def player(trajectory: Trajectory) -> Html:
    model, stage, shares = trajectory.model, scene.Scene(trajectory), _shares(trajectory)
    low, step = stage.bounds[0], float(np.ptp(stage.bounds, axis=0).max()) / _STEPS
    size = (trajectory.peak @ shares + 1) * (14 if model.molecules else 8)
    chosen = evenly(len(trajectory.times), int(np.clip(_BYTES // size, 2, MOST_FRAMES)))
    frames = [
        _packed(stage.gathered(_thinned(frame, shares)), low, step)
        for frame in trajectory.frames(chosen)
    ]

    def cells(points: np.ndarray) -> list[Any]:
        return (points / step).round().astype(int).tolist()

    data = {
        "flat": stage.flat,
        "view": [scene.AZIMUTH, scene.ELEVATION],
        "step": step,
        "units": {"length": model.units.length, "time": model.units.time},
        "size": cells(stage.bounds[1] - low),
        "period": cells(trajectory.period),
        "stick": scene.STICK,
        "colours": {"wall": WALL_COLOUR, "bond": scene.BOND_COLOUR},
        "wires": [cells(wire - low) for wire in stage.wires],
        "kinds": [
            {"colour": kind.colour, "radius": radius / step}
            for kind, radius in zip(trajectory.kinds, trajectory.visible_radii, strict=True)
        ],
        "regions": [
            {
                "points": cells(one.points),
                "wires": [*map(cells, one.wires)],
                "colour": one.colour,
                "normal": None if one.normal is None else one.normal.tolist(),
                "radius": one.radius / step,
                "convex": one.is_convex,
                "solid": one.is_solid,
            }
            for one in stage.outlines
        ],
        "frames": frames,
    }
    text = Html(json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"))
    return joined(
        [
            _controls(trajectory, len(frames), stage.flat),
            *_remarks(stage, shares, len(frames)),
            tag("script", text, id="scene", type="application/json"),
        ]
    )


def _controls(trajectory: Trajectory, frames: int, flat: bool) -> Html:
    def slider(name: str, last: int, label: str) -> Html:
        return Html(
            f'<input id="{name}" type="range" max="{last}" value="{last}" aria-label="{label}">'
        )

    legend = (
        tag(
            "button",
            tag("i", style=f"background:{trajectory.kinds[number].colour}"),
            trajectory.kinds[number].name,
            data_kind=number,
            aria_pressed="true",
        )
        for number in trajectory.present
    )
    hint = f"Drag to {'move' if flat else 'rotate'}, Ctrl + scroll to zoom, double-click to reset"
    return tag(
        "div",
        tag("div", *legend, class_="legend", title="Click a name to hide or show it"),
        tag("canvas", id="view", tabindex=0, role="img", aria_label="The particles"),
        tag("small", hint),
        tag(
            "div",
            tag("button", "Play", id="play"),
            slider("frame", frames - 1, "Frame"),
            tag("output", id="clock"),
            None if flat else tag("label", "Cut away ", slider("cut", 100, "Cut away")),
            tag("button", "−", id="out", aria_label="Zoom out"),
            tag("button", "+", id="in", aria_label="Zoom in"),
            class_="controls",
        ),
        class_="player",
    )


def _remarks(stage: scene.Scene, shares: np.ndarray, frames: int) -> list[Html]:
    trajectory = stage.trajectory
    said = [
        f"Replicate {trajectory.replicate}. Particles have their true radii, but points, and any "
        "that are too small to see, are drawn as dots."
    ]
    if not all(one.is_solid for one in stage.outlines):
        said.append("Dashed regions are no walls: they only count, or mark a place.")
    if frames < len(trajectory.times):
        said.append(f"Thinned to {frames} of {len(trajectory.times):,} frames.")
    if trajectory.model.bindings and not trajectory.has_bonds:
        said.append("Bonds between molecules were not recorded; to see them, set observe.sites.")
    notes = [note(" ".join(said))]
    owners = {kind.owner: share for kind, share in zip(trajectory.kinds, shares, strict=True)}
    if thinned := [f"{100 * share:.2g}% of {name}" for name, share in owners.items() if share < 1]:
        text = f"Thinned to {', '.join(thinned)}, so it looks emptier than it is."
        notes.append(note(text, "warning"))
    return notes
