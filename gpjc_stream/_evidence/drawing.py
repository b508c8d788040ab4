"""The pieces that all figures are made of. Nothing here touches pyplot's global state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes as Panel
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gpjc_stream._files.export.png import central_planes
from gpjc_stream._maths.model.encoding import Complex, Real
from gpjc_stream._scan.items import Vector

WIDTH_INCHES = 11.0
PLANE_NAMES = ("y-x", "z-x", "z-y")


@dataclass(frozen=True, eq=False)
class Tile:
    """A small picture. values: ``(row, column)`` or RGB; aspect: a pixel's height over its width."""

    title: str
    values: NDArray[Any]
    aspect: float = 1.0


def new_figure(
    height_inches: float, n_columns: int = 1, n_rows: int = 1, width_inches: float = WIDTH_INCHES
) -> tuple[Figure, list[Panel]]:
    figure = Figure((width_inches, height_inches), dpi=100, layout="constrained")
    return figure, list(figure.subplots(n_rows, n_columns, squeeze=False).flat)


def plane_tiles(title: str, volume: NDArray[Any], fov_mm: Vector) -> list[Tile]:
    """The central planes of a ``(z, y, x)`` volume that fills ``fov_mm``; one tile for a slice."""
    planes = central_planes(volume, [size / n for size, n in zip(fov_mm, volume.shape, strict=True)][::-1])
    return [
        Tile(f"{title} {name}".strip() if len(planes) > 1 else title, values, high / wide)
        for name, (values, high, wide) in zip(PLANE_NAMES, planes, strict=False)
    ]


def tile_sheet(
    tiles: Sequence[Tile],
    n_columns: int,
    limits: tuple[float, float] = (0, 1),
    colours: str = "gray",
    scale_label: str | None = None,
) -> Figure:
    """Tiles in rows, on one scale, which gets a colour bar if it has a label."""
    n_columns = min(n_columns, len(tiles))
    n_rows = math.ceil(len(tiles) / n_columns)
    margin = 0.0 if scale_label is None else 1.0
    side = min(4.5, (WIDTH_INCHES - margin) / n_columns)
    tallest = min(1.5, max(tile.aspect * len(tile.values) / tile.values.shape[1] for tile in tiles))
    heading = 0.15 + 0.17 * max(tile.title.count("\n") + 1 for tile in tiles)
    height, width = n_rows * (side * tallest + heading), side * n_columns + margin
    figure, places = new_figure(height, n_columns, n_rows, width)
    shades = colormaps[colours].with_extremes(bad="0.8")
    for place in places:
        place.set_axis_off()
    for place, tile in zip(places, tiles, strict=False):
        shown = place.imshow(tile.values, shades, vmin=limits[0], vmax=limits[1], aspect=tile.aspect)
        place.set_title(tile.title, fontsize=10)
    if scale_label is not None:
        figure.colorbar(shown, ax=places, label=scale_label, shrink=min(0.9, 1.8 / n_rows))
    return figure


def phase_colours(values: Complex) -> Real:
    """RGB with the phase as hue and the magnitude as brightness."""
    brightness = np.abs(values) / (np.abs(values).max() or 1)
    hue = np.angle(values) / (2 * np.pi) % 1
    return np.asarray(hsv_to_rgb(np.stack([hue, np.full(hue.shape, 0.75), brightness], axis=-1).clip(0, 1)))
