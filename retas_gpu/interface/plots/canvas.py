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
from retas_gpu.catalog.circle import Circle
from retas_gpu.catalog.projection import KM_PER_DEGREE, Azimuthal, Projection
from retas_gpu.errors import InputError
from retas_gpu.interface.files import FileName, atomic_write
from retas_gpu.interface.plots import geography

MAIN, OTHER, REFERENCE = "#D55E00", "#0072B2", "0.45"
_ONE_SCALE_DEGREES = 5.0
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
    """Degrees that run on across 180°, or else the plane's own coordinates."""
    return (
        (x, y) if (on := catalog.projection) is None or is_azimuthal(catalog) else on.to_globe(x, y)
    )


def is_azimuthal(catalog: Catalog) -> bool:
    """A circle is drawn on its own map, in km."""
    return isinstance(catalog.projection, Azimuthal)


def draw_field(axes: Axes, x: Host, y: Host, values: Host, label: str, colours: Any) -> None:
    """Positive values on cell edges x and y, on a log scale of up to four decades."""
    shown = np.ma.masked_less_equal(values, 0)
    top = float(shown.max()) if shown.count() else 1.0
    bottom = min(max(float(shown.min()) if shown.count() else 0, top / 10**4), top / 10)
    mesh = axes.pcolormesh(x, y, shown.T, norm=LogNorm(bottom, top), cmap=colours, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label, shrink=0.7)


def frame_map(axes: Axes, catalog: Catalog, land: bool = False) -> None:
    """The outline, the labels and any geography, with distances true at the middle latitude."""
    if region := catalog.plane_region if is_azimuthal(catalog) else catalog.region:
        axes.plot(*region.ring.T, color="black", linewidth=0.8)
        west, east, south, north = region.bounds
        axes.set(xlim=(west, east), ylim=(south, north))
    if (on := catalog.projection) is None:
        axes.set(xlabel="x", ylabel="y", aspect="equal")
        return
    bounds, to_axes = (_in_km if is_azimuthal(catalog) else _in_degrees)(axes, on)
    geography.draw_lines(axes, bounds, to_axes)
    if land:
        geography.fill_land(axes, bounds, to_axes)


def _in_degrees(axes: Axes, on: Projection) -> tuple[geography.Bounds, geography.ToAxes]:
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    narrowing = math.cos(math.radians(on.latitude))
    axes.set(xlabel="Longitude", ylabel="Latitude", aspect=1 / narrowing)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda v, _: _meridian(v)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda v, _: _degrees(v, "NS")))
    where = f" at {_degrees(round(on.latitude), 'NS')}" * bool(north - south > _ONE_SCALE_DEGREES)
    geography.draw_scale_bar(axes, KM_PER_DEGREE * narrowing, where)
    return (west, east, south, north), lambda longitude, latitude: (longitude, latitude)


def _in_km(axes: Axes, on: Projection) -> tuple[geography.Bounds, geography.ToAxes]:
    axes.set(
        xlabel=f"km east of {_meridian(round(on.longitude, 2))}",
        ylabel=f"km north of {_degrees(round(on.latitude, 2), 'NS')}",
        aspect="equal",
    )
    geography.draw_scale_bar(axes, 1.0)
    reach = 1.5 * np.abs([axes.get_xlim(), axes.get_ylim()]).max()
    return Circle.around(on.longitude, on.latitude, reach).bounds, on.to_plane


def _meridian(longitude: float) -> str:
    return _degrees((longitude + 180) % 360 - 180, "EW")


def _degrees(value: float, sides: str) -> str:
    size = round(abs(value), 6)
    return f"{size:g}°" + ("" if size in (0, 180) else sides[int(value < 0)])
