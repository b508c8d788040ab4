"""Pictures to look at: three planes of a volume, or a montage of slices."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont

from gpjc_stream._files.export.stacks import Stack, display_window, is_oriented

Plane = tuple[NDArray[Any], float, float]
"""``(row, column)`` values, with the height and the width of a pixel in millimetres."""

_LEAST_SIDE, _LEAST_TILE, _MAX_SIDE, _MARGIN, _BAR_WIDTH = 512, 256, 8192, 18, 90  # in pixels
_COLOURS = {"phase": "twilight", "gfactor": "viridis"}
"""These get a colour bar, and are black outside the object."""


def central_planes(volume: NDArray[Any], spacing_mm: Sequence[float]) -> list[Plane]:
    """The y-x, z-x and z-y planes through index ``n // 2``, z upwards. ``spacing_mm`` is ``(x, y, z)``."""
    (n_z, n_y, n_x), (x, y, z) = volume.shape, spacing_mm
    planes = [(volume[n_z // 2], y, x), (volume[::-1, n_y // 2], z, x), (volume[::-1, :, n_x // 2], z, y)]
    return planes if n_z > 1 else planes[:1]


def write_png(path: Path, stacks: Sequence[Stack], is_view: bool = False) -> None:
    """Write one series on one scale and with true proportions, in 8-bit grey with a pixel for each voxel.

    is_view: enlarge it instead, with letters for the patient's directions, and perhaps in colours.
    """
    label, tiles = stacks[0].series.label, [tile for stack in stacks for tile in _tiles(stack)]
    n_slices = len(stacks[0].frames[0])
    per_row = 3 if stacks[0].is_volume else n_slices if n_slices <= 12 and len(stacks[0].frames) > 1 else 1
    n_columns = min(len(tiles), per_row * math.ceil(math.sqrt(len(tiles)) / per_row))
    counts = np.array([n_columns, math.ceil(len(tiles) / n_columns)])

    sizes_mm = np.array([(values.shape[1] * wide, len(values) * high) for (values, high, wide), _ in tiles])
    longest_mm, finest_mm = (sizes_mm.max(axis=0) * counts).max(), min(min(plane[1:]) for plane, _ in tiles)
    least_per_mm = max(_LEAST_SIDE / longest_mm, _LEAST_TILE / sizes_mm.max())
    zoom = math.ceil(finest_mm * least_per_mm) if is_view else 1
    sizes = np.maximum(1, np.rint(sizes_mm / max(finest_mm / zoom, longest_mm / _MAX_SIDE)).astype(int))
    cell = sizes.max(axis=0) + 2 * _MARGIN * is_view
    (width, height), colours = (cell * counts).tolist(), _COLOURS.get(label) if is_view else None
    low, high = display_window(label, [plane[0] for plane, _ in tiles])
    if label == "gfactor" and is_view:  # from 1, unless a penalty takes it below
        least = min(float(np.min(values, initial=1, where=values > 0)) for (values, _, _), _ in tiles)
        low, high = float(least > 0.9), max(high, 1.2)
    sheet = Picture.new("RGB" if colours else "L", (width + _BAR_WIDTH * bool(colours), height))
    pen = ImageDraw.Draw(sheet)
    write = partial(pen.text, fill="white", font=ImageFont.load_default(_MARGIN - 4), anchor="mm")
    for index, (((values, _, _), letters), size) in enumerate(zip(tiles, sizes, strict=True)):
        shares = (values.astype(float) - low) / (high - low)
        tile = _painted(np.where(values == 0, np.nan, shares) if colours else shares, colours)
        smoothing = Picture.Resampling.NEAREST if colours else Picture.Resampling.BICUBIC
        corner = cell * (index % n_columns, index // n_columns) + (cell - size) // 2
        sheet.paste(tile.resize(size.tolist(), smoothing), tuple(corner.tolist()))
        for letter, side in zip(letters * is_view, ((-1, 0), (1, 0), (0, -1), (0, 1)), strict=False):
            write(tuple((corner + (size + (size + _MARGIN) * side) / 2).tolist()), letter)
    if colours:
        length, middle = min(height, _LEAST_SIDE) - 6 * _MARGIN, width + _BAR_WIDTH // 2
        bar = _painted(np.linspace(1, 0, max(length, 2))[:, None].repeat(_MARGIN, 1), colours)
        sheet.paste(bar, (width + 4, 3 * _MARGIN))
        for share in np.linspace(0, 1, 5).tolist():
            write((middle + _MARGIN // 2, 3 * _MARGIN + share * length), f"{high - share * (high - low):.3g}")
        write((middle, 1.5 * _MARGIN), "g-factor" if label == "gfactor" else "rad" if low < 0 else "phase")
    sheet.save(path, "PNG")


def _tiles(stack: Stack) -> Iterator[tuple[Plane, str]]:
    """The planes to show, each with the directions to its left, right, top and bottom."""
    spacing = stack.spacing_mm.tolist()
    x, y, z = (
        ("RL", "AP", "IS")[at := np.abs(axis).argmax()][:: int(np.sign(axis[at]))]
        for axis in stack.affine[:3, :3].T
    )
    sides = [each * is_oriented(stack.sources[0][0]) for each in (x + y, x + z[::-1], y + z[::-1])]
    for frame in stack.frames:
        values = np.abs(frame) if np.iscomplexobj(frame) else frame
        if stack.is_volume:
            yield from zip(central_planes(values, spacing), sides, strict=False)
        else:
            yield from (((plane, spacing[1], spacing[0]), sides[0]) for plane in values)


def _painted(shares: NDArray[Any], colours: str | None) -> Picture.Image:
    """Values from 0 to 1 in grey or in a colour map. NaN is black."""
    if colours is None:
        return Picture.fromarray(np.rint(255 * np.nan_to_num(shares).clip(0, 1)).astype(np.uint8))
    from matplotlib import colormaps

    return Picture.fromarray(np.asarray(colormaps[colours].resampled(256)(shares, bytes=True))[..., :3])
