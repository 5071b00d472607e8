"""A fit or an equilibrium as a film."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..problem._files import atomically
from ._panels import Painter, density_scale
from ._subject import Course, Subject

_FRAMES = 33
_MILLISECONDS = 125


def animate(subject: Subject, path: Path, overwrite: bool) -> None:
    seen, times = subject.seen, np.linspace(0, subject.grid.horizon, _FRAMES)
    if not len(seen.times):
        raise ValueError("the animation sets predicted beside observed densities, but none were observed")
    seen = seen.select(seen.mask.reshape(len(seen.times), -1).any(1))
    nearest = np.argmin(np.abs(seen.times - times[:, None]), 1)
    observed = np.where(seen.mask, seen.densities, np.nan)[nearest]
    sides = {"Observed": (seen.times[nearest], observed), "Predicted": (times, subject.predict(times))}
    _film(Painter(subject), sides, path, overwrite)


def animate_course(course: Course, path: Path, overwrite: bool) -> None:
    times = np.linspace(0, course.grid.horizon, _FRAMES)
    _film(
        Painter(course),
        {"NOT CONVERGED" if course.trouble else "Density": (times, course.predict(times))},
        path,
        overwrite,
    )


def _film(painter: Painter, sides: dict[str, tuple[np.ndarray, np.ndarray]], path: Path, overwrite: bool) -> None:
    """Each side has a title, and a time and a density for each frame."""
    if path.suffix.lower() != ".gif":
        raise ValueError(f"the animation is a GIF, so its path must end in .gif, unlike {path}")
    flat, films = painter.grid.ndim == 1, [film for _, film in reversed(sides.values())]
    norm = density_scale(*films)
    figure = Figure(figsize=(1 + 4 * len(sides), 4.2), dpi=80, layout="constrained")
    axes = figure.subplots(1, len(sides), sharey=True, squeeze=False)[0]
    drawn = [painter.draw(cell, films[0][0], "Density", norm=norm, cmap="magma") for cell in axes]
    painter.add_scale(axes, drawn[0], painter.density_name)
    if flat:
        axes[0].set_ylim(norm.vmin, norm.vmax)
    # Axes and scales are drawn once, which is most of the work.
    canvas, moving = FigureCanvasAgg(figure), [*drawn, *(cell.title for cell in axes)]
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    stage, frames = canvas.copy_from_bbox(figure.bbox), []
    for frame in range(_FRAMES):
        canvas.restore_region(stage)
        for cell, artist, (name, (times, film)) in zip(axes, drawn, sides.items(), strict=True):
            (artist.set_ydata if flat else artist.set_data)(painter.visible(film[frame]))
            cell.title.set_text(f"{name}, {painter.moment(times[frame])}")
            cell.draw_artist(artist)
            cell.draw_artist(cell.title)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[0].quantize(method=Image.Quantize.MAXCOVERAGE)  # Its colour bar holds every colour of the film.
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with atomically(path, overwrite=overwrite) as scratch:
        first.save(scratch, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0, optimize=False)
