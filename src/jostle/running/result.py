"""A stored run, with its exports and views. Those are imported on use, as they load slowly."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from jostle.errors import InputError
from jostle.results import folder
from jostle.results.output import require_suffix, writing_text
from jostle.results.reader import DERIVED, RunReader
from jostle.views.summary import result_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jostle.results.trajectory import Trajectory

# With the suffixes that each may have besides its own name.
_TRAJECTORIES = {"gsd": (), "xyz": (".txt",), "simularium": (".json",)}


class Result(RunReader):
    """A run folder. Values are in the model's units, which `attrs["units"]` names.

    Arrays have the dimensions `replicate` and `time`, and are NaN where a replicate has not got
    that far. Tables have the columns of `jostle export`.

    Attributes:
        path: the run folder.
        seed: the seed, whether given or drawn.
        status: "finished", "running", "interrupted" or "failed".
        dt: the time step that was used [time], if the method has one.
        notices, warnings: what was reported before the run.
    """

    _keep_alive: object = None  # the temporary folder of a run that was given none

    def __repr__(self) -> str:
        return f"<jostle.Result {str(self.path)!r}: {self.status}; {', '.join(self.tables)}>"

    def _repr_html_(self) -> str:
        return result_html(self)

    def _trajectory(self, replicate: int) -> "Trajectory":
        from jostle.results.trajectory import Trajectory

        return Trajectory(self, replicate)

    def export(
        self, what: str, file: str | os.PathLike[str] | TextIO, *, replicate: int | None = None
    ) -> None:
        """Write a table as CSV, without holding it in memory, or the run for another program.

        Args:
            what: a table; a trajectory as "gsd", "xyz" or "simularium"; "springsalad"; or
                "smoldyn", for the output files of such a model.
            file: a path, or for a table also an open text file. For those two, a folder.
            replicate: the number of the one in a trajectory or in Smoldyn's files, by default 0.
        """
        from jostle.results.csv_file import write_csv

        if what in _TRAJECTORIES:
            from jostle.export import gsd, simularium, xyz

            if not isinstance(file, str | os.PathLike):
                raise InputError(f"{what} needs the name of a file, as in -o run.{what}")
            trajectory = self._trajectory(replicate or 0)
            require_suffix(file, what, (f".{what}", *_TRAJECTORIES[what]))
            writers = {"gsd": gsd.write, "xyz": xyz.write, "simularium": simularium.write}
            writers[what](trajectory, Path(file))
        elif what == "smoldyn":
            from jostle.export import smoldyn

            if not isinstance(file, str | os.PathLike):
                raise InputError("smoldyn needs the name of a folder, as in -o output")
            smoldyn.write_folder(self, Path(file), replicate or 0)
        elif replicate is not None:
            raise InputError(f"'{what}' has every replicate; only a trajectory takes just one")
        elif what == "springsalad":
            from jostle.export.springsalad import write_folder

            write_folder(self, file)
        elif what in DERIVED:
            write_csv([self.table(what)], file)
        else:
            write_csv(self._pieces(what), file)

    def snapshot(
        self,
        time: str | float | None = None,
        ax: "Axes | None" = None,
        *,
        replicate: int = 0,
        view: tuple[float, float] | None = None,
    ) -> "Axes":
        """Draw the particles of one frame.

        Args:
            time: the nearest frame is taken [time]. By default the last.
            ax: the Matplotlib axes to draw on. By default new ones.
            replicate: its number, from 0.
            view: the azimuth and elevation of the eye [degrees].
        """
        from jostle.views import pictures

        return pictures.snapshot(self._trajectory(replicate), time, ax, view)

    def movie(
        self,
        file: str | os.PathLike[str],
        *,
        replicate: int = 0,
        view: tuple[float, float] | None = None,
        fps: float = 12,
        frames: int = 300,
    ) -> None:
        """Write a movie of the particles.

        Args:
            file: ends in .gif or .webp, or in .mp4 if ffmpeg is installed.
            replicate, view: as in `snapshot`.
            fps: frames for each second of the movie.
            frames: the most that it has.
        """
        from jostle.views import pictures

        pictures.movie(self._trajectory(replicate), file, view, fps, frames)

    def report(self, file: str | os.PathLike[str], *, replicate: int | None = None) -> None:
        """Write one HTML `file` that shows the run, with the particles of one `replicate`."""
        from jostle.running.upgrading import is_foreign
        from jostle.views.report import report

        require_suffix(file, "a report", (".html", ".htm"))
        with writing_text(file) as opened:
            manifest = folder.read_manifest(self.path)
            opened.write(report(self, replicate, is_foreign=is_foreign(manifest)))


def open_run(path: str | os.PathLike[str]) -> Result:
    """Open the run folder at `path`, finished or not."""
    return Result(path)
