"""What becomes of a run that another build of Jostle has worked on, and what the user is told."""

import contextlib
import math
from pathlib import Path
from typing import Any, NamedTuple

from jostle._version import __version__
from jostle.engine.base import Method
from jostle.errors import InputError
from jostle.model.units import TIME
from jostle.results.seal import DamagedError
from jostle.running.checkpoints import (
    checkpoint_path,
    code_digest,
    is_of_this_build,
    read_checkpoint,
)
from jostle.running.recovery import Series
from jostle.setup.plans import Note, Notes

RESTART = "--restart (restart=True in Python)"


class Upgrade(NamedTuple):
    continued: int = 0  # replicates that go on from a checkpoint
    replaced: int = 0  # those that have samples, and go from time 0 all the same
    discarded: tuple[Path, ...] = ()  # checkpoints
    notes: tuple[Note, ...] = ()


def is_foreign(manifest: dict[str, Any]) -> bool:
    return manifest.get("code") != code_digest()


def plan_upgrade(
    path: Path, manifest: dict[str, Any], method: Method, found: list[Series], *, restart: bool
) -> Upgrade:
    """Try the checkpoints that will be needed, so that any refusal comes before any change."""
    if not (is_foreign(manifest) or manifest.get("mixed")):
        return Upgrade()
    continued, replaced, discarded = 0, 0, list[Path]()
    for series in found:
        first = series.replicates.start
        files = [checkpoint_path(path, first, number) for number in series.checkpoints]
        files *= not series.finished
        if restart:
            discarded += (foreign := [file for file in files if not is_of_this_build(file)])
            files = [file for file in files if file not in foreign]
        goes_on = any(_is_usable(file, manifest, series, method) for file in reversed(files))
        continued += goes_on
        replaced += max(series.begun - series.finished, bool(series.loss)) - goes_on
    finished = sum(series.finished for series in found)
    notes = _notes(manifest, method, finished, continued, replaced)
    return Upgrade(continued, replaced, tuple(discarded), tuple(notes))


def _is_usable(file: Path, manifest: dict[str, Any], series: Series, method: Method) -> bool:
    try:
        with contextlib.suppress(DamagedError):
            checkpoint = read_checkpoint(file, manifest, series.replicates.start, method)
            return checkpoint.parts <= series.kept
    except InputError as error:
        raise InputError(
            f"{error}. Go on with the build that wrote it, or pass {RESTART} to run the "
            "unfinished replicates again from time 0"
        ) from None
    return False


def _notes(
    manifest: dict[str, Any], method: Method, finished: int, continued: int, replaced: int
) -> Notes:
    notes, total, show = Notes(), manifest["replicates"], method.model.units.show
    first = [*manifest.get("earlier_builds", ()), manifest][0]
    begun = f"This run was begun by another build of Jostle ({first.get('version')})"
    if replaced:
        begun += f", which finished {finished:,} of its {total:,} replicates" * bool(finished)
        notes.warn(
            f"{begun}. This build ({__version__}) has no checkpoint for {replaced:,} that had "
            "samples, and runs them from time 0, so those samples may differ from before."
        )
    if is_foreign(manifest) and total - finished > replaced:
        notes.notice(
            f"{begun}. This build ({__version__}) goes on"
            + " from its checkpoints" * bool(continued)
            + ", with its own choice of any distances that the model leaves open. The random "
            "numbers differ from those of an unbroken run, and the results are just as right."
        )
    before = manifest["dt"]
    if before and method.dt and not math.isclose(before, method.dt, rel_tol=1e-9):
        notes.notice(
            f"The step was {show(before, TIME)}. It is {show(method.dt, TIME)} from here on, as "
            "this build chooses it."
        )
    return notes


def new_build(manifest: dict[str, Any], upgrade: Upgrade, finished: int) -> dict[str, Any]:
    """The fields of a manifest that tell of the builds, once this one takes over."""
    fields: dict[str, Any] = {"code": code_digest(), "version": __version__}
    if is_foreign(manifest):
        earlier = {key: manifest.get(key) for key in ("version", "code", "dt")}
        fields["earlier_builds"] = [*manifest.get("earlier_builds", ()), earlier]
    has_others = is_foreign(manifest) or manifest.get("mixed")
    return fields | {"mixed": bool(has_others and (finished or upgrade.continued))}
