"""XYZ with the same atoms in every frame, and a script that shows it in VMD.

Each kind has a block of atoms, as many as it ever needs at once. A particle keeps its atom while
it lasts. Spare atoms wait far beyond the box, where the script hides them.
"""

import re
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb

from jostle.errors import InputError
from jostle.results.output import writing_text
from jostle.results.trajectory import Trajectory

_LONGEST_NAME = 15
_VMD_COLOURS = [number for number in range(33) if number not in (8, 16)]  # not white or black


def write(trajectory: Trajectory, path: Path) -> None:
    if not trajectory.present:
        raise InputError(f"{path}: the run has no particles at any time, and XYZ needs some")
    names, units = _atom_names(trajectory), trajectory.model.units
    edges = np.append(0, np.cumsum(trajectory.peak))
    reach = np.abs(trajectory.bounds).max()
    # One format for a whole frame is several times faster than one for each line.
    lines = "".join(
        f"{name} %.8g %.8g %.8g\n" * count
        for name, count in zip(names, trajectory.peak, strict=True)
    )
    holder = np.full(edges[-1], -1)  # the id in each atom
    with writing_text(path) as file, writing_text(f"{path}.tcl") as script:
        script.write(_script(trajectory, path.name, names, edges, 2 * reach))
        for frame in trajectory.frames():
            points = np.full((len(holder), 3), 3 * reach)
            for kind in trajectory.present:
                block, own = slice(*edges[kind : kind + 2]), frame.kind == kind
                held, ids = holder[block], frame.id[own]
                held[~np.isin(held, ids)] = -1
                new = ids[~np.isin(ids, held)]
                held[np.flatnonzero(held < 0)[: len(new)]] = new
                points[block][held >= 0] = frame.position[own][ids.searchsorted(held[held >= 0])]
            file.write(
                f'{len(holder)}\ntime={frame.time!r} time_unit="{units.time}" '
                f'length_unit="{units.length}" absent_at={3 * reach:.8g}\n'
            )
            file.write(lines % tuple(points.ravel().tolist()))


def _atom_names(trajectory: Trajectory) -> list[str]:
    """Single, distinct words."""
    names: list[str] = []
    for kind in trajectory.kinds:
        name = word = re.sub(r"\W", "_", kind.name, flags=re.ASCII)[:_LONGEST_NAME]
        copies = 1
        while name in names:
            copies += 1
            name = f"{word[: _LONGEST_NAME - 1 - len(str(copies))]}_{copies}"
        names.append(name)
    return names


def _script(
    trajectory: Trajectory, file: str, names: list[str], edges: np.ndarray, limit: float
) -> str:
    word = re.sub(r"[^\w.\x80-\U0010ffff]", lambda found: f"\\u{ord(found[0]):04x}", file)
    lines = [
        "# In this folder: vmd -e THIS_FILE",
        f"set run [mol new [file join [file dirname [info script]] ./{word}] "
        "type xyz autobonds off waitfor all]",
        "mol delrep 0 $run",
    ]
    radii = trajectory.visible_radii
    for shown, kind in enumerate(trajectory.present):
        atoms = f"index {edges[kind]} to {edges[kind + 1] - 1}"
        colour = _VMD_COLOURS[shown % len(_VMD_COLOURS)]
        rgb = " ".join(f"{part:.3f}" for part in to_rgb(trajectory.kinds[kind].colour))
        lines += [
            f"\n# {names[kind]}",
            f'set atoms [atomselect $run "{atoms}"]',
            f"$atoms set radius {radii[kind]:.8g}",
            "$atoms delete",
            f"color change rgb {colour} {rgb}",
            "mol representation VDW 1.0 16",
            f"mol color ColorID {colour}",
            f'mol selection "{atoms} and x < {limit:.8g}"',
            "mol addrep $run",
            f"mol selupdate {shown} $run on",
        ]
    return "\n".join([*lines, "\ndisplay projection Orthographic", "display resetview\n"])
