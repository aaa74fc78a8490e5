"""Snapshots and movies."""

import math
import os
import tempfile
import warnings
from pathlib import Path
from shutil import copyfile

import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jostle.errors import InputError, JostleWarning
from jostle.model.units import LENGTH, TIME
from jostle.results.output import writing
from jostle.results.plots import literal, new_axes
from jostle.results.trajectory import Frame, Trajectory, evenly
from jostle.views.render import Camera
from jostle.views.scene import AZIMUTH, ELEVATION, Scene

SIZE = 7.0, 5.4  # inches
_MOST_LABELS = 20


class _Picture:
    """Axes in the model's unit of length, with a legend and a scale bar."""

    def __init__(
        self, trajectory: Trajectory, ax: Axes, view: tuple[float, float] | None, pixels: int
    ) -> None:
        try:
            azimuth, elevation = map(float, (AZIMUTH, ELEVATION) if view is None else view)
        except (TypeError, ValueError):
            azimuth = elevation = math.nan
        if not math.isfinite(azimuth + elevation):
            raise InputError(f"view = {view}: expected an azimuth and an elevation, in degrees")
        self._ax, self._units = ax, trajectory.model.units
        self._camera = camera = Camera(Scene(trajectory), azimuth, elevation, pixels)
        width, height = camera.width * camera.pixel, camera.height * camera.pixel
        blank = np.ones((camera.height, camera.width, 3), np.float32)
        self._image = ax.imshow(blank, origin="lower", extent=(0, width, 0, height))
        ax.set_axis_off()
        kinds = [trajectory.kinds[number] for number in trajectory.present]
        if kinds:
            ax.legend(
                [Line2D([], [], ls="", marker="o", color=k.colour) for k in kinds[:_MOST_LABELS]],
                [literal(kind.name) for kind in kinds[:_MOST_LABELS]],
                title=f"{_MOST_LABELS} of {len(kinds)}" if len(kinds) > _MOST_LABELS else None,
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                frameon=False,
                fontsize=9,
                handletextpad=0.1,
            )

    def fit(self, *, crop: bool) -> None:
        """Set the limits, to the whole scene or to what shows now, and add the scale bar."""
        inked = np.asarray(self._image.get_array()).min(-1) < 1
        rows, columns = np.nonzero(inked if crop and inked.any() else np.ones_like(inked))
        left, right, bottom, top = self._camera.pixel * np.array(
            [columns.min() - 6, columns.max() + 6, rows.min() - 6, rows.max() + 6]
        )
        quarter, gap = (right - left) / 4, 0.03 * max(right - left, top - bottom)
        bar = 10.0 ** math.floor(math.log10(quarter))
        bar *= max(step for step in (1, 2, 5) if step * bar <= quarter * (1 + 1e-9))
        ax, height = self._ax, bottom - gap
        ax.plot([left, left + bar], [height, height], color="0.2", lw=2, solid_capstyle="butt")
        ax.text(left + bar + gap / 2, height, self._units.show(bar, LENGTH), va="center", size=9)
        ax.set(xlim=(left, right), ylim=(height - gap, top))

    def show(self, frame: Frame) -> None:
        self._image.set_data(self._camera.image(frame))
        self._ax.set_title(f"t = {self._units.show(frame.time, TIME)}", loc="left", size=10)


def snapshot(
    trajectory: Trajectory,
    time: str | float | None,
    ax: Axes | None,
    view: tuple[float, float] | None,
) -> Axes:
    times = trajectory.times
    try:
        wanted = times[-1] if time is None else trajectory.model.units.convert(time, TIME)
    except ValueError as error:
        raise InputError(f'time = "{time}": {error}') from None
    if not times[0] <= wanted <= times[-1] * (1 + 1e-9):
        last = trajectory.model.units.show(times[-1], TIME)
        raise InputError(f'time = "{time}": the frames run from 0 to {last}')
    (frame,) = trajectory.frames([int(np.abs(times - wanted).argmin())])
    ax = ax or new_axes(SIZE)
    picture = _Picture(trajectory, ax, view, pixels=1400)
    picture.show(frame)
    picture.fit(crop=True)
    return ax


def movie(
    trajectory: Trajectory,
    file: str | os.PathLike[str],
    view: tuple[float, float] | None,
    fps: float,
    most_frames: int,
) -> None:
    suffix = Path(file).suffix.lower()
    if suffix not in (".gif", ".webp", ".mp4"):
        raise InputError(f"{file}: a movie's name ends in .gif, .webp or .mp4")
    if suffix == ".mp4" and not animation.FFMpegWriter.isAvailable():
        raise InputError(f"{file}: MP4 needs the program ffmpeg; install it, or write a .gif")
    if not 0 < fps <= 100 or most_frames < 2:
        raise InputError("a movie needs fps above 0 and up to 100, and frames of 2 or more")
    chosen, count = evenly(len(trajectory.times), most_frames), len(trajectory.times)
    if len(chosen) < count:
        message = f"the movie shows {len(chosen)} of {count} frames; to see more, raise frames."
        warnings.warn(message, JostleWarning, stacklevel=3)
    figure = Figure(SIZE, layout="constrained")
    picture = _Picture(trajectory, figure.subplots(), view, pixels=800)
    picture.fit(crop=False)
    writer = (animation.FFMpegWriter if suffix == ".mp4" else animation.PillowWriter)(fps)  # type: ignore[arg-type]
    with writing(file) as draft, tempfile.TemporaryDirectory() as scratch:
        draft.touch()  # fail before the work, if at all
        # The writers tell the format from the name.
        with writer.saving(figure, (made := Path(scratch, f"movie{suffix}")), dpi=100):
            for frame in trajectory.frames(chosen):
                picture.show(frame)
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the picture would shift between frames
        copyfile(made, draft)
