"""A run, laid out as SpringSaLaD's solver leaves its results."""

import itertools
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from jostle.errors import InputError, JostleWarning
from jostle.files import patiently, replacing
from jostle.formats.springsalad.writer import DEFAULT_COLOUR, Writer
from jostle.model.molecules import MOST_SITES, all_states
from jostle.results.csv_file import as_text
from jostle.results.folder import is_empty, read_manifest
from jostle.results.output import require_folder_name
from jostle.results.reader import RunReader
from jostle.schema.site_columns import member_column, site_properties

_FIRST_ID = 10_000
_SUFFIX = "_FOLDER"


def write_folder(result: RunReader, target: str | os.PathLike[str] | TextIO) -> None:
    """Make `target`/NAME_FOLDER, with the model beside it; or `target` itself, if so named."""
    if not isinstance(target, str | os.PathLike):
        raise InputError("springsalad: is a folder of files; name one with -o DIR")
    if not result.model.molecules or result.dt is None:
        raise InputError(
            f"{result.path}: only a run of multi-site molecules in space has this layout"
        )
    folder, copies = Path(target), []
    require_folder_name(folder, ())
    if not folder.name.endswith(_SUFFIX):
        copies = [folder / f"{result.path.resolve().name}.txt"]
        folder /= result.path.resolve().name + _SUFFIX
    for path in (folder, *copies):
        if path.exists() and not is_empty(path):
            raise InputError(f"{path}: exists; remove it, or export to another folder")
    export = _Export(result, Writer(result.model, result.dt), folder.name.removesuffix(_SUFFIX))
    draft = folder.with_name(f"{folder.name}.{os.getpid()}.partial")
    try:
        export.write(draft)
        if folder.exists() and is_empty(folder):  # Windows renames onto no folder
            shutil.rmtree(folder)
        patiently(lambda: draft.replace(folder))
        for copy in copies:
            with replacing(copy) as copy_draft:
                shutil.copy(folder / copy.name, copy_draft)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _field(text: str) -> str:
    text = as_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search('[,"]', text) else text


def _write(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in lines)


class _Export:
    def __init__(self, result: RunReader, writer: Writer, name: str) -> None:
        self._result, self._model, self._writer, self._name = result, result.model, writer, name
        self._seconds = read_manifest(result.path).get("seconds", 0) / self._model.run.replicates
        times = np.unique(result.table("counts")["time"])
        if self._model.run.sample is None and len(times) > 1:
            writer.times["dt_data"] = times[1]
        # The solver has no sample at an end that falls between two others.
        numbers = times / writer.times["dt_data"]
        times = times[np.isclose(numbers, numbers.round(), rtol=1e-10, atol=0)]
        self._times = {time: float(writer.number(time, "s")) for time in times}
        for molecule in self._model.molecules.values():
            if any(one.anchor != (name == "Anchor") for name, one in molecule.types.items()):
                problem = "SpringSaLaD would run the exported model differently: it holds a site "
                problem += "in the membrane if and only if its type is named Anchor."
                warnings.warn(problem, JostleWarning, stacklevel=4)

    def _replicates(self, table: str) -> Iterator[tuple[int, pd.DataFrame]]:
        """One replicate at a time, since a large run does not fit in memory."""
        pieces = (
            one for frame in self._result._pieces(table) for one in frame.groupby("replicate")
        )
        for replicate, group in itertools.groupby(pieces, lambda piece: piece[0]):
            yield replicate, pd.concat([frame for _, frame in group])

    def write(self, folder: Path) -> None:
        for empty in ("images", "videos", "viewer_files", "data"):
            (folder / empty).mkdir(parents=True)
        _write(folder / f"{self._name}.txt", [self._writer.text()])
        counted = "counts", "bound", "states", "bound_states", "bonds", "site_counts"
        for tables in zip(*map(self._replicates, (*counted, "event_counts")), strict=True):
            run = folder / "data" / f"Run{tables[0][0]}"
            frames = (frame.set_index("time").drop(columns="replicate") for _, frame in tables)
            self._write_counts(run, *(frame[frame.index.isin(self._times)] for frame in frames))
            _write(run / "RunningTime.txt", [f"Running Time: {self._seconds:.3f} sec."])
            self._write_ids(run, [])
            self._write_clusters(run, {})
        for replicate, births in self._replicates("births"):
            molecules = list(zip(births["molecule"] + _FIRST_ID, births["species"], strict=True))
            self._write_ids(folder / "data" / f"Run{replicate}", molecules)
        for replicate, complexes in self._replicates("complexes"):
            samples = dict(list(complexes.groupby("time")))
            self._write_clusters(folder / "data" / f"Run{replicate}", samples)
        if "sites" in self._result.tables:
            for replicate, sites in self._replicates("sites"):
                path = folder / "viewer_files" / f"{self._name}_VIEW_Run{replicate}.txt"
                _write(path, self._viewer(sites))

    def _table(
        self, columns: Iterable[tuple[str, pd.Series]], times: pd.Index, start: str = "Time, "
    ) -> Iterator[str]:
        columns = list(columns)
        yield start + "".join(f"{_field(name)}," for name, _ in columns)
        for time, *counts in zip(times, *(values for _, values in columns), strict=True):
            yield "".join(f"{value}," for value in (self._times[time], *counts))

    def _measured(
        self, names: Iterable[str], total: pd.DataFrame, bound: pd.DataFrame
    ) -> Iterator[tuple[str, pd.Series]]:
        for name, column in zip(names, total.columns, strict=True):
            counts = total[column], total[column] - bound[column], bound[column]
            for word, values in zip(("TOTAL", "FREE", "BOUND"), counts, strict=True):
                if f"{word} {name}" in self._writer.counters:
                    yield f"{word} {name}", values

    def _write_counts(self, run: Path, *tables: pd.DataFrame) -> None:
        counts, bound, states, bound_states, bonds, site_counts, events = tables
        state_names = (" : ".join(map(str, one[:3])) for one in all_states(self._model.molecules))
        asked = self._writer.counters
        for name, columns in {
            "Count": self._measured(self._model.molecules, counts, bound),
            "StateCount": self._measured(state_names, states, bound_states),
            "Bond": ((rule, bonds[rule]) for rule in bonds if f"BONDS {rule}" in asked),
        }.items():
            _write(run / f"Full{name}Data.csv", self._table(columns, counts.index))
        totals = self._table(events.items(), events.index, "Time,")
        _write(run / "FullTotalReactionsCountData.csv", totals)
        _write(run / "SitePropertyData.csv", self._site_blocks(counts, site_counts))

    def _site_blocks(self, counts: pd.DataFrame, site_counts: pd.DataFrame) -> Iterator[str]:
        for (name, site), group in itertools.groupby(site_properties(self._model), lambda p: p[:2]):
            if f"SITE {name} : {site}" not in self._writer.counters:
                continue
            properties = list(group)
            bound = site_counts[[one.column for one in properties if one.is_rule]].sum(axis=1)
            bound = bound.astype(int)
            site_type = _field(self._model.molecules[name].sites[site].type)
            yield f"Molecule,{_field(name)},Site Index,{site},Site Type, {site_type}"
            columns = [("Free", counts[name] - bound), (" Bound", bound)]
            columns += [(one.name, site_counts[one.column]) for one in properties]
            yield from self._table(columns, counts.index)
            yield ""

    def _write_ids(self, run: Path, molecules: list[tuple[int, str]]) -> None:
        _write(run / "MoleculeIDs.csv", (f"{id_},{_field(name)}" for id_, name in molecules))
        sites = (
            f"{id_ * MOST_SITES + number},{_field(f'{name} Site {number} SiteType {site.type}')}"
            for id_, name in molecules
            for number, site in enumerate(self._model.molecules[name].sites)
        )
        _write(run / "SiteIDs.csv", sites)

    def _write_clusters(self, run: Path, samples: dict[float, pd.DataFrame]) -> None:
        """A sample that has no rows had no molecules."""
        interval = self._writer.number(self._writer.times["dt_data"], "s")
        decimals = len(interval.rstrip("0").partition(".")[2])
        names = list(self._model.molecules)
        columns = list(map(member_column, names))
        for time, seconds in self._times.items():
            members = samples[time][columns].to_numpy() if time in samples else []
            lines = [f"Total clusters, {len(members)}", ""]
            for index, row in enumerate(members):
                if row.sum() > 1:
                    lines += [f"Cluster Index, {index}", f"Size, {row.sum()}"]
                    lines += [f"{_field(one)}, {n}" for one, n in zip(names, row, strict=True)]
                    lines.append("")
            _write(run / f"Clusters_Time_{seconds:.{decimals}f}.csv", lines)

    def _viewer(self, sites: pd.DataFrame) -> Iterator[str]:
        writer, molecules, size = self._writer, self._model.molecules, self._model.space.size
        for key, time in (("TotalTime", "Total time"), ("dtimage", "dt_image")):
            yield f"{key}\t{writer.number(writer.times[time], 's')}"
        lengths = size[0] / 2, size[1] / 2, writer.outside, writer.ceiling - writer.floor
        for key, length in zip(("xsize", "ysize", "z_outside", "z_inside"), lengths, strict=True):
            yield f"{key}\t{writer.number(length, 'nm')}"
        yield ""
        looks = {
            (name, site): f"{one.type_of(site).radius / writer.unit['nm']:.6f}\t"
            + (one.type_of(site).colour or DEFAULT_COLOUR)
            for name, one in molecules.items()
            for site in range(len(one.sites))
        }
        base = _FIRST_ID * MOST_SITES
        for scene, (time, frame) in enumerate(sites.groupby("time")):
            yield from ("SCENE", f"SceneNumber\t{scene}\tCurrentTime\t{writer.number(time, 's')}")
            points = (frame[["x", "y", "z"]].to_numpy() - (0, 0, writer.floor)) / writer.unit["nm"]
            rows = list(zip(frame["id"] + base, frame["species"], frame["site"], strict=True))
            for (id_, name, site), (x, y, z) in zip(rows, points.tolist(), strict=True):
                yield f"ID\t{id_}\t{looks[name, site]}\t{x:.6f}\t{y:.6f}\t{z:.6f}"
            for id_, name, site in rows:
                for first, second in molecules[name].links if site == 0 else ():
                    yield f"Link\t{id_ + first}\t:\t{id_ + second}"
            bonds = frame[["id", "partner"]].dropna().query("id < partner").to_numpy(int) + base
            yield from (f"Link\t{first}\t:\t{second}" for first, second in bonds.tolist())
            yield ""
