"""What the figures share: style, maps and saving."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError
from retas_gpu.interface.files import FileName, atomic_write

MAIN, OTHER, REFERENCE = "#D55E00", "#0072B2", "0.45"
FORMATS = ("png", "pdf", "svg")


class _Shown(Figure):
    """A notebook shows a figure that pyplot does not know only if it can draw itself."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    figure = _Shown(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def figure_format(path: FileName) -> str:
    kind = Path(path).suffix.lower().lstrip(".") or "png"
    if kind not in FORMATS:
        raise InputError(f"Cannot draw a .{kind} file: end the name in .{', .'.join(FORMATS)}.")
    return kind


def finish(figure: Figure, path: FileName | None, inputs: tuple[str, ...] = ()) -> Figure:
    if path is not None:
        kind = figure_format(path)
        with atomic_write(path, inputs) as stream:
            figure.savefig(stream, format=kind, dpi=150)
    return figure


def map_places(catalog: Catalog, x: Host, y: Host) -> tuple[Host, Host]:
    """Degrees that run on across 180°, or the plane's own coordinates."""
    return catalog.projection.to_globe(x, y) if catalog.projection else (x, y)


def draw_field(axes: Axes, x: Host, y: Host, values: Host, label: str, colours: Any) -> None:
    """Positive values on cell edges x and y, on a log scale of up to four decades."""
    shown = np.ma.masked_less_equal(values, 0)
    top = float(shown.max()) if shown.count() else 1.0
    bottom = min(max(float(shown.min()) if shown.count() else 0, top / 10**4), top / 10)
    mesh = axes.pcolormesh(x, y, shown.T, norm=LogNorm(bottom, top), cmap=colours, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label, shrink=0.7)


def frame_map(axes: Axes, catalog: Catalog) -> None:
    """The outline, the labels, and the aspect that makes distances true at the middle latitude."""
    if catalog.region:
        axes.plot(*catalog.region.ring.T, color="black", linewidth=0.8)
        west, east, south, north = catalog.region.bounds
        axes.set(xlim=(west, east), ylim=(south, north))
    if catalog.projection is None:
        axes.set(xlabel="x", ylabel="y", aspect="equal")
        return
    axes.set_aspect(1 / math.cos(math.radians(catalog.projection.latitude)))
    axes.set(xlabel="Longitude", ylabel="Latitude")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda v, _: _degrees((v + 180) % 360 - 180, "EW"))
    )
    axes.yaxis.set_major_formatter(FuncFormatter(lambda v, _: _degrees(v, "NS")))


def _degrees(value: float, sides: str) -> str:
    size = round(abs(value), 6)
    return f"{size:g}°" + ("" if size in (0, 180) else sides[int(value < 0)])
