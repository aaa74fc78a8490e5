"""Runs a configuration file under Smoldyn itself, which is no dependency of Jostle's."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from jostle.errors import InputError, RunError
from jostle.formats.text import TextFile

_RUN = """
import sys, time, smoldyn
for path in sys.argv[1:]:
    started = time.process_time()
    smoldyn.Simulation.fromFile(path, "qtw").runSim()
    print("seconds", time.process_time() - started, file=sys.stderr)
"""
_DROPPED = (
    r"(?m)^\s*(graphics|random_seed|rand_seed|output_format|cmd \S+ (\S+ )?(pause|setrandseed))\b.*"
)


class PeerFailed(RunError):
    """Smoldyn has stopped with an error, or taken too long."""


def shortened(path: Path, folder: Path, stop: float, more: str = "") -> Path:
    """A copy in a folder, with the files beside it, that ends at `stop` and has `more` lines."""
    for other in (one for one in path.parent.iterdir() if one.is_file()):
        shutil.copyfile(other, folder / other.name)
    text = re.split(r"(?m)^end_file", re.sub(_DROPPED, "", TextFile(path).text))[0]
    (copy := folder / path.name).write_text(
        f"{text}\ntime_stop {stop!r}\n{more}\n", encoding="utf-8"
    )
    return copy


def run_smoldyn(paths: list[Path], patience: float = 600) -> list[float]:
    """In another process, since an error ends it. Returns the CPU seconds of each."""
    command = [sys.executable, "-c", _RUN, *map(str, paths)]
    try:
        done = subprocess.run(command, capture_output=True, check=False, timeout=patience)
    except subprocess.TimeoutExpired:
        raise PeerFailed(f"Smoldyn did not finish {paths[0].name} in {patience:g} s") from None
    errors = done.stderr.decode(errors="replace")
    if "No module named 'smoldyn'" in errors:
        raise InputError("comparing with Smoldyn needs it installed: pip install smoldyn")
    seconds = [float(one) for one in re.findall(r"seconds (\S+)", errors)]
    if len(seconds) < len(paths) or "Fatal error" in errors:
        raise PeerFailed(f"Smoldyn did not run {paths[0].name}: {errors[-200:]}")
    return seconds


def with_seeds(path: Path, seeds: range, written: str) -> list[Path]:
    """A copy for each seed, whose file `written` has the seed after its name."""
    text, copies = (
        path.read_text(encoding="utf-8"),
        [path.with_name(f"{seed}.{path.name}") for seed in seeds],
    )
    for seed, copy in zip(seeds, copies, strict=True):
        copy.write_text(
            f"random_seed {seed}\n{text.replace(written, f'{written}{seed}')}", encoding="utf-8"
        )
    return copies


def read_counts(path: Path) -> dict[str, np.ndarray]:
    """By species, from a header and some rows."""
    names, *rows = (line.split()[1:] for line in path.read_text(encoding="utf-8").splitlines())
    return dict(zip(names, np.array(rows, float).T, strict=True))
