"""A fit as a film."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..storage._archive import atomically
from ._panels import Painter, density_scale
from ._subject import Subject

_FRAMES = 33
_MILLISECONDS = 125


def animate(subject: Subject, path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".gif":
        raise ValueError(f"the animation is a GIF, so its path must end in .gif, unlike {path}")
    painter, seen, grid = Painter(subject), subject.seen, subject.game.grid
    if not len(seen.times):
        raise ValueError("the animation sets predicted beside observed densities, but none were observed")
    seen = seen.select(seen.mask.reshape(len(seen.times), -1).any(1))
    times = np.linspace(0, grid.horizon, _FRAMES)
    observed, predicted = np.where(seen.mask, seen.densities, np.nan), subject.predict(times)
    norm = density_scale(predicted, observed)
    figure = Figure(figsize=(9, 4.2), dpi=80, layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    drawn = [painter.draw(cell, predicted[0], "Predicted", norm=norm, cmap="magma") for cell in axes]
    painter.add_scale(axes, drawn[0], painter.density_name)
    if grid.ndim == 1:
        axes[0].set_ylim(norm.vmin, norm.vmax)
    # Axes and scales are drawn once, which is most of the work.
    canvas, moving = FigureCanvasAgg(figure), [*drawn, *(cell.title for cell in axes)]
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    stage, frames = canvas.copy_from_bbox(figure.bbox), []
    for time, density in zip(times, predicted, strict=True):
        canvas.restore_region(stage)
        nearest = np.argmin(np.abs(seen.times - time))
        sides = ("Observed", seen.times[nearest], observed[nearest]), ("Predicted", time, density)
        for cell, artist, (name, moment, field) in zip(axes, drawn, sides, strict=True):
            (artist.set_ydata if grid.ndim == 1 else artist.set_data)(painter.visible(field))
            cell.title.set_text(f"{name}, {painter.moment(moment)}")
            cell.draw_artist(artist)
            cell.draw_artist(cell.title)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[0].quantize(method=Image.Quantize.MAXCOVERAGE)  # Its colour bar holds every colour of the film.
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with atomically(path, overwrite=overwrite) as scratch:
        first.save(scratch, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0, optimize=False)
