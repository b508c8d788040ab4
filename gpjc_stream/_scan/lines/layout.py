"""From a header's encoding space and a readout's length to the geometry that the scan really has."""

import math
from dataclasses import dataclass

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.finish.shaping import Frame
from gpjc_stream._maths.model.encoding import Encoding
from gpjc_stream._scan.lines.header import STEPS, Box, Limit, Space
from gpjc_stream._scan.settings import ScanSettings

MAX_SIDE = 4096
MAX_VOXELS = 2**28
MAX_OVERSAMPLING = 64
_LEAST_FOV_MM = 2


@dataclass(frozen=True)
class Layout:
    """The geometry of one kind of readout.

    center: the ``(z, y)`` line counters at the centre of k-space.
    k_range: the announced first and last ``k`` along z and y.
    notes: what was assumed against the header, for the user.
    is_short: whether the readouts have far fewer samples than the header, for a reason that it does not give.
    """

    encoding: Encoding
    frame: Frame
    center: tuple[int, int]
    k_range: tuple[tuple[int, int], tuple[int, int]]
    space: Space
    notes: tuple[str, ...]
    is_short: bool = False


def find_layout(space: Space, settings: ScanSettings, n_samples: int, center_sample: int) -> Layout:
    """The layout of readouts with these samples, discarded ones not counted."""
    if space.trajectory not in ("cartesian", "other"):
        raise GpjcError(f"the header's trajectory is {space.trajectory[:40]!r}; only cartesian is supported")
    notes: list[str] = []
    encoded, recon = _boxes(space, settings, notes)
    n_x, oversampling, is_short = _readout(encoded, recon, settings, n_samples, center_sample, notes)
    (n_z, n_y, _), (r_z, r_y, r_x) = encoded.matrix, recon.matrix
    check_size((n_z, n_y, n_x))
    if n_z > 1 and (settings.multiband or 1) > 1:
        raise GpjcError("multiband is supported for slices, and not for the slabs of a 3D scan")
    if oversampling > MAX_OVERSAMPLING:
        raise GpjcError(
            f"the readout oversampling of {oversampling:g} is beyond the limit of {MAX_OVERSAMPLING}; "
            "if the header is wrong, set matrix or readout_oversampling"
        )

    ratios = [big / small for big, small in zip(encoded.fov_mm, recon.fov_mm, strict=True)]
    given = settings.fov_mm or recon.fov_mm
    f_z, f_y, f_x = given[0] or recon.fov_mm[0], given[1], given[2]
    along_x, along_y, along_z = (sign == "-" for sign in settings.axis_signs or "+++")
    encoded_fov_mm = f_z * ratios[0], f_y * ratios[1], f_x
    frame = Frame((r_z, r_y, r_x), (f_z, f_y, f_x), encoded_fov_mm, (along_z, along_y, along_x))
    notes += _size_notes(frame, space, settings)

    axes = [
        _steps(space.limits.get(step) if n == written else None, n)
        for step, n, written in zip(STEPS, (n_z, n_y), space.encoded.matrix, strict=False)
    ]
    encoding = Encoding((n_z, n_y, n_x), n_samples, center_sample, oversampling)
    center, k_range = zip(*axes, strict=True)
    return Layout(encoding, frame, center, k_range, space, tuple(notes), is_short)


def _size_notes(frame: Frame, space: Space, settings: ScanSettings) -> list[str]:
    """Warnings of a field of view that probably gives the voxels a wrong size."""
    fov, voxel = describe(frame.fov_mm), describe(tuple(np.round(np.divide(frame.fov_mm, frame.matrix), 3)))
    if max(frame.fov_mm[1:]) < _LEAST_FOV_MM:
        return [f"the field of view is {fov} mm, and seems to be given in metres; set fov_mm in millimetres"]
    written = max(1, space.recon.matrix[0]), *space.recon.matrix[1:]
    unknown = [
        not (settings.fov_mm and settings.fov_mm[axis]) and space.recon.fov_mm[axis] for axis in range(3)
    ]
    changed = [
        ours != theirs and (ours, theirs) != (1, 2)
        for ours, theirs in zip(frame.matrix, written, strict=True)
    ]
    if settings.matrix and any(map(all, zip(unknown, changed, strict=True))):
        return [
            f"matrix replaces the header's {describe(written)}, but its field of view of {fov} mm is kept, "
            f"which gives voxels of {voxel} mm; set fov_mm to confirm or change this"
        ]
    return []


def check_size(matrix: tuple[int, ...]) -> None:
    """Refuse a ``(z, y, x)`` matrix beyond the stated limits."""
    if min(matrix) < 1 or min(matrix[1:]) < 2 or max(matrix) > MAX_SIDE or math.prod(matrix) > MAX_VOXELS:
        raise GpjcError(
            f"the matrix {describe(matrix)} is outside the limits of 2 to {MAX_SIDE} a side and "
            f"{MAX_VOXELS} voxels; if the header is wrong, set matrix"
        )


def describe(sizes: tuple[float, ...]) -> str:
    """``(z, y, x)`` sizes as users write them."""
    return "x".join(f"{size:.6g}" for size in reversed(sizes))


def _boxes(space: Space, settings: ScanSettings, notes: list[str]) -> tuple[Box, Box]:
    """The encoded and the recon space, filled in and with the known errors mended."""
    recon = space.recon
    if not any(recon.matrix) and min(space.encoded.matrix[1:]) > 0:
        recon = _without_oversampling(space.encoded, settings, notes)
    e_n, r_n = list(space.encoded.matrix), list(recon.matrix)
    e_fov, r_fov = list(space.encoded.fov_mm), list(recon.fov_mm)
    e_n[0], r_n[0] = e_n[0] or 1, r_n[0] or 1
    if not settings.matrix:
        for name, matrix in (("encodedSpace", e_n), ("reconSpace", r_n)):
            if min(matrix) < 1:
                raise GpjcError(f"the header's {name} has no usable matrix size; set matrix and fov_mm")
    for axis in range(3):
        if min(e_fov[axis], r_fov[axis]) <= 0:  # the voxels of both spaces are then taken to be alike
            sizes = [max(1, e_n[axis]), max(1, r_n[axis])]
            voxel = max(e_fov[axis] / sizes[0], r_fov[axis] / sizes[1])
            if voxel <= 0 and not (settings.fov_mm and settings.fov_mm[axis]):
                notes.append(f"the header has no field of view along {'zyx'[axis]}; 1 mm voxels are assumed")
            e_fov[axis], r_fov[axis] = (n * (voxel if voxel > 0 else 1.0) for n in sizes)

    if e_n[0] <= 2:  # Siemens protocols give 2D Pulseq scans two partitions
        e_n[0] = r_n[0] = 1
        e_fov[0] = r_fov[0]
    # They also double its recon lines. Half the phase resolution does that too, but leaves square voxels.
    flat_voxels = r_fov[1] * r_n[2] < 0.75 * r_fov[2] * r_n[1]
    if r_n[1] == 2 * e_n[1] > 0 and (flat_voxels or r_fov[1] > 1.5 * e_fov[1]):
        r_n[1], r_fov[1] = e_n[1], min(e_fov[1], r_fov[1])
        if not settings.matrix:
            notes.append(
                "the header's reconSpace has twice the lines it should, as for Pulseq scans; "
                f"{e_n[1]} are used (set matrix to change this)"
            )
    if settings.matrix:
        r_n = [settings.matrix[0] or r_n[0], *settings.matrix[1:]]
        e_n, e_fov = list(r_n), list(r_fov)
    check_size(tuple(r_n))
    for axis in (0, 1):
        if not 0.1 < e_fov[axis] / r_fov[axis] < 10:
            raise GpjcError(
                f"the header's encoded and recon fields of view along {'zy'[axis]} do not belong together "
                f"({e_fov[axis]:g} and {r_fov[axis]:g} mm); set matrix and fov_mm"
            )
    return Box(tuple(e_n), tuple(e_fov)), Box(tuple(r_n), tuple(r_fov))


def _without_oversampling(encoded: Box, settings: ScanSettings, notes: list[str]) -> Box:
    """In place of a missing recon space. The image is taken to be about as long as it is wide, or longer."""
    (n_z, n_y, n_x), (f_z, f_y, f_x) = encoded.matrix, encoded.fov_mm
    factor = settings.readout_oversampling or (n_x / settings.matrix[2] if settings.matrix else None)
    if not factor:
        most = min(MAX_OVERSAMPLING, 1.02 * (f_x / f_y if f_x and f_y else n_x / n_y))
        factor = max((each for each in range(1, int(most) + 1) if n_x % each == 0), default=1)
        notes.append(
            f"the header has no reconSpace; a readout oversampling of {factor} is assumed "
            "(set readout_oversampling to change this)"
        )
    return Box((n_z, n_y, round(n_x / factor)), (f_z, f_y, f_x / factor))


def _readout(
    encoded: Box, recon: Box, settings: ScanSettings, n_samples: int, center: int, notes: list[str]
) -> tuple[int, float, bool]:
    """The voxels along x, the oversampling, and whether the readout is short."""
    written, wanted = encoded.matrix[2], recon.matrix[2]
    symmetric = abs(2 * center - n_samples) <= 2
    full_echo = n_samples if symmetric else 2 * max(center, n_samples - center)
    oversampling = encoded.fov_mm[2] / recon.fov_mm[2]
    if abs(oversampling * wanted - written) < 0.5:  # rounded millimetres would stretch the image
        oversampling = written / wanted
    is_short = full_echo < 0.8 * written and not (settings.readout_oversampling or settings.matrix)
    if settings.readout_oversampling:
        oversampling = settings.readout_oversampling
    elif settings.matrix:
        oversampling = full_echo / wanted
    else:
        if written / oversampling >= 1.5 * wanted:  # a matrix that follows the ADC, and a FOV that does not
            oversampling = written / wanted
            notes.append(_assumed("encoded field of view", n_samples, oversampling))
        if n_samples > 1.2 * written:  # the protocol knows nothing of a Pulseq ADC
            oversampling *= full_echo / written
            notes.append(_assumed(f"{written} samples", n_samples, oversampling))
        elif is_short:  # an earlier stage has removed oversampling, or else the resolution is lower
            if (factor := round(full_echo / wanted)) and abs(full_echo - factor * wanted) <= 2:
                oversampling = min(oversampling, factor)
            notes.append(_assumed(f"{written} samples", n_samples, oversampling))
    if oversampling < 1:
        raise GpjcError(
            f"readouts of {n_samples} samples cover less than the image's field of view; "
            "set matrix or readout_oversampling"
        )
    covered = full_echo / oversampling
    if abs(covered - wanted) <= 1 or covered < wanted:
        return wanted, oversampling, is_short
    return math.ceil(covered - 1e-6), oversampling, is_short


def _assumed(against: str, n_samples: int, oversampling: float) -> str:
    return (
        f"readouts of {n_samples} samples do not fit the header's {against}; an oversampling of "
        f"{oversampling:g} is assumed (set matrix or readout_oversampling to change this)"
    )


def _steps(limit: Limit | None, n: int) -> tuple[int, tuple[int, int]]:
    """The central counter and the announced range of k. Limits that contradict the matrix are ignored."""
    first, last = -(n // 2), (n - 1) // 2
    if limit is None or not 0 <= limit.minimum < limit.maximum or n == 1:
        return n // 2, (first, last)
    for center in (limit.center, n // 2):
        if center is not None and limit.minimum < center < limit.maximum:
            low, high = limit.minimum - center, limit.maximum - center
            spare = 0 if n % 2 and limit.minimum == 0 else 1  # half of an odd matrix may be rounded up
            if low >= first - spare and high <= last + 1:
                return center, (max(low, first), min(high, last))
    return n // 2, (first, last)
