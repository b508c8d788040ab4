"""Sorts images into regular grids in patient space."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._host.log import log
from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._mrd.messages import TICK_S, Image, ismrmrd

_TOLERANCE_MM = 0.02
_FRAME_COUNTERS = ("repetition", "average", "set", "phase", "contrast")
_LABELS = {ismrmrd.IMTYPE_PHASE: "phase", ismrmrd.IMTYPE_REAL: "real", ismrmrd.IMTYPE_IMAG: "imaginary"}


@dataclass(frozen=True, eq=False)
class Series:
    """Images that share one intensity scale.

    label: magnitude, phase, real, imaginary, complex or gfactor.
    """

    label: str


@dataclass(frozen=True, eq=False)
class Stack:
    """Volumes on one grid.

    frames: each ``(z, y, x)``, ordered by repetition, average, set, phase, echo and channel.
    sources: for each frame, the image that each z plane comes from.
    affine: from ``(x, y, z, 1)`` indices to LPS millimetres.
    is_volume: the planes are partitions of a 3D scan, not slices.
    """

    series: Series
    frames: list[NDArray[Any]]
    sources: list[list[Image]]
    affine: Real
    is_volume: bool

    @property
    def spacing_mm(self) -> Real:
        """From one voxel to the next along x, y and z."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def n_repetitions(self) -> int:
        return len({frame[0].head.repetition for frame in self.sources})

    @property
    def repetition_s(self) -> float | None:
        """From one repetition to the next by the time stamps, leaving out pauses; None if they do not say."""
        stamps = {frame[0].head.repetition: frame[0].head.acquisition_time_stamp for frame in self.sources}
        steps = np.diff(list(stamps.values()))
        if not len(steps) or (usual := np.sort(steps)[len(steps) // 2]) <= 0:
            return None
        return round(float(steps[np.abs(steps - usual) <= 1].mean()) * TICK_S, 4)

    def only(self, indices: Sequence[int]) -> Stack:
        """With these of its frames."""
        frames, sources = [self.frames[n] for n in indices], [self.sources[n] for n in indices]
        return replace(self, frames=frames, sources=sources)


def make_stacks(images: Sequence[Image]) -> list[Stack]:
    """As few stacks as hold every image, series by series.

    Slices that are not parallel and evenly spaced each get a stack, for one grid would misplace them.
    """
    if not all(map(is_oriented, images)):
        log.warning("the scan gives no valid orientation, so the files take it as axial")
    by_series: dict[tuple[int, str], list[Image]] = defaultdict(list)
    for image in images:
        by_series[image.head.image_series_index, _label(image)].append(_rescaled(image))
    return [
        stack
        for key in sorted(by_series, key=lambda key: key[0])
        for stack in _stack_series(Series(key[1]), by_series[key])
    ]


def group_by_series(stacks: Sequence[Stack]) -> list[list[Stack]]:
    """The result of ``make_stacks`` as one list for each series."""
    return [list(members) for _, members in groupby(stacks, lambda stack: stack.series)]


def real_parts(stacks: list[Stack]) -> list[list[Stack]]:
    """A series as it is, or a complex one as a real and an imaginary series."""
    if stacks[0].series.label != "complex":
        return [stacks]
    return [
        [replace(each, series=Series(label), frames=list(map(part, each.frames))) for each in stacks]
        for label, part in (("real", np.real), ("imaginary", np.imag))
    ]


def _stack_series(series: Series, images: list[Image]) -> list[Stack]:
    by_frame: dict[tuple[int, ...], list[Image]] = defaultdict(list)
    for image in images:
        by_frame[tuple(getattr(image.head, name) for name in _FRAME_COUNTERS)].append(image)
    stacks: list[Stack] = []
    for key in sorted(by_frame):
        for members, affine in _grids(by_frame[key]):
            data = np.concatenate([member.data for member in members], axis=1)
            for stack in stacks:
                if stack.frames[0].shape == data.shape[1:] and _same(stack.affine, affine, data.shape):
                    break
            else:
                stack = Stack(series, [], [], affine, members[0].data.shape[1] > 1)
                stacks.append(stack)
            stack.frames.extend(data)
            stack.sources.extend([[each for each in members for _ in range(each.data.shape[1])]] * len(data))
    return stacks


def _grids(images: list[Image]) -> list[tuple[list[Image], Real]]:
    """One frame's images on a common grid, or else each on its own."""
    normal = image_affine(images[0])[:3, 2]
    images = sorted(images, key=lambda image: float(image_affine(image)[:3, 3] @ normal))
    affines = [image_affine(image) for image in images]
    shape = images[0].data.shape
    if len(images) > 1 and shape[1] == 1 and all(image.data.shape == shape for image in images):
        direction = normal / np.linalg.norm(normal)
        step = (affines[-1] - affines[0])[:3, 3] @ direction / (len(images) - 1)
        shift = np.zeros((4, 4))
        shift[:3, 3] = step * direction
        if step > _TOLERANCE_MM and all(
            _same(affine, affines[0] + index * shift, shape) for index, affine in enumerate(affines)
        ):
            affines[0][:3, 2] = step * direction
            return [(images, affines[0])]
    return [([image], affine) for image, affine in zip(images, affines, strict=True)]


def _same(first: Real, second: Real, shape: tuple[int, ...]) -> bool:
    """Whether no voxel of a ``(..., z, y, x)`` grid moves."""
    return bool((np.abs(first - second) @ [*shape[:-4:-1], 1]).max() <= _TOLERANCE_MM)


def voxel_mm(image: Image) -> Real:
    """The ``(x, y, z)`` voxel size; 1 mm where the header gives none."""
    size = np.array(image.head.field_of_view[:], float) / image.data.shape[:0:-1]
    return np.where(np.isfinite(size) & (size > 0), size, 1.0)


def image_affine(image: Image) -> Real:
    """From ``(x, y, z, 1)`` indices to LPS millimetres. Index ``n // 2`` lies at the header's position."""
    directions = _directions(image)
    affine = np.eye(4)
    affine[:3, :3] = (np.eye(3) if directions is None else directions) * voxel_mm(image)
    centre = np.nan_to_num(image.head.position[:], posinf=0, neginf=0)
    affine[:3, 3] = centre - affine[:3, :3] @ (np.array(image.data.shape[:0:-1]) // 2)
    return affine


def is_oriented(image: Image) -> bool:
    """Whether its header gives valid directions."""
    return _directions(image) is not None


def _directions(image: Image) -> Real | None:
    """Unit columns along x, y and z, or None if the header's are not orthonormal."""
    head = image.head
    columns = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]], float).T
    if not np.isfinite(columns).all():
        return None
    if not columns[:, 2].any():
        columns[:, 2] = np.cross(columns[:, 0], columns[:, 1])
    if np.abs(columns.T @ columns - np.eye(3)).max() > 0.01:
        return None
    left, _, right = np.linalg.svd(columns)
    return np.asarray(left @ right)


def _rescaled(image: Image) -> Image:
    """With the slope and intercept of its meta attributes applied, so that a series has one scale."""
    try:
        slope = float(image.meta.get("RescaleSlope", ["1"])[0])
        intercept = float(image.meta.get("RescaleIntercept", ["0"])[0])
    except ValueError:
        log.warning("an image's RescaleSlope or RescaleIntercept is not a number, and is ignored")
        return image
    if (slope, intercept) == (1, 0):
        return image
    return replace(image, data=image.data.astype(np.result_type(image.data, np.float32)) * slope + intercept)


def _label(image: Image) -> str:
    if np.iscomplexobj(image.data):
        return "complex"
    if "Gfactor" in image.meta.get("GADGETRON_DataRole", ()):
        return "gfactor"
    return _LABELS.get(image.head.image_type, "magnitude")


def display_window(label: str, arrays: Sequence[NDArray[Any]]) -> tuple[float, float]:
    """The values to show as black and white, the same for all of a series' real arrays."""
    if label == "phase" and arrays[0].dtype.kind == "f":
        return -np.pi, np.pi
    stride = 1 + sum(array.size for array in arrays) // 1_000_000
    values = np.abs(np.concatenate([array.ravel()[::stride] for array in arrays]).astype(float))
    values = values[np.isfinite(values) & (values > 0)]
    top = float(np.percentile(values, 99.8)) if values.size else 1.0
    return (-top if label in ("real", "imaginary") else 0.0), top
