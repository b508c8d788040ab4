"""Calibration lines gathered into rectangles of k-space, in a few whitened virtual coils."""

from dataclasses import dataclass

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.model.encoding import Complex, Encoding, Integers, Lines, Mask, Real, phasor


@dataclass(frozen=True, eq=False)
class Block:
    """A rectangle of k-space.

    kz, ky: consecutive line numbers.
    data: ``(kz, ky, coil, sample)``, zero where ``acquired`` ``(kz, ky)`` is false.
    """

    kz: Integers
    ky: Integers
    data: Complex
    acquired: Mask


def check_lines(lines: Lines, n_coils: int, encoding: Encoding, name: str) -> None:
    """Refuse lines that cannot belong to this scan. ``name`` says what they are."""
    if not len(lines.k):
        raise GpjcError(f"the {name} has no lines")
    if lines.data.shape[1:] != (n_coils, encoding.n_samples):
        raise GpjcError(
            f"the {name} has {lines.data.shape[1]} channels of {lines.data.shape[2]} samples, "
            f"but the scan has {n_coils} of {encoding.n_samples}"
        )
    # A finite energy proves the usual block sound in one quick pass.
    if not (np.isfinite(np.vdot(lines.data, lines.data)) or np.isfinite(lines.data).all()):
        raise GpjcError(f"the {name} holds samples that are NaN or infinite")
    if not any(line.any() for line in lines.data):
        raise GpjcError(f"the {name} holds only zeros")


def central_lines(lines: Lines, count: int) -> Complex:
    """``(line, coil, sample)``: the ``count`` lines nearest the centre of k-space, nearest first."""
    return lines.data[np.argsort(np.hypot(*lines.k.T), kind="stable")[:count]]


def complete_rectangle(k: Integers, limit: tuple[int, int]) -> tuple[Integers, Integers]:
    """The kz and ky of a rectangle without gaps, grown from the most central line up to ``limit``."""
    present = set(map(tuple, k.tolist()))
    centre = k[np.argmin(np.hypot(*k.T))].tolist()
    spans = [[centre[0]], [centre[1]]]
    grown = True
    while grown:
        grown = False
        for axis, step in ((0, -1), (1, -1), (0, 1), (1, 1)):
            new = spans[axis][0] - 1 if step < 0 else spans[axis][-1] + 1
            edge = ((new, other) if axis == 0 else (other, new) for other in spans[1 - axis])
            if len(spans[axis]) < limit[axis] and present.issuperset(edge):
                spans[axis] = sorted([*spans[axis], new])
                grown = True
    return np.array(spans[0]), np.array(spans[1])


def gather(lines: Lines, kz: Integers, ky: Integers, mixing: Complex, samples: slice = slice(None)) -> Block:
    """The lines within a rectangle, with ``(new, coil)`` mixing applied and repeats averaged."""
    n_samples = len(range(lines.data.shape[2])[samples])
    data = np.zeros((len(kz), len(ky), len(mixing), n_samples), np.complex64)
    counts = np.zeros(data.shape[:2], np.float32)
    mixing = mixing.astype(np.complex64)
    places = lines.k - np.array([kz[0], ky[0]])
    inside = ((places >= 0) & (places < counts.shape)).all(1)

    def fill(z: int) -> None:
        for line in np.flatnonzero(inside & (places[:, 0] == z)):
            data[z, places[line, 1]] += mixing @ lines.data[line, :, samples]
            counts[z, places[line, 1]] += 1

    parallel_map(fill, range(len(kz)))
    if counts.max() > 1:
        data /= np.maximum(counts, 1)[..., None, None]
    return Block(kz, ky, data, counts > 0)


def principal_coils(lines: Lines, whitener: Complex, encoding: Encoding) -> tuple[Complex, Real]:
    """Orthonormal ``(virtual, coil)`` mixtures of the whitened channels and their powers, strongest first."""
    reach, step = 16 * encoding.oversampling, int(encoding.oversampling)
    first = max(0, round(encoding.center_sample - reach))
    data = central_lines(Lines(lines.k, lines.data[..., first : round(encoding.center_sample + reach)]), 256)
    # Averaging the oversampled samples removes most of the noise from beyond the field of view.
    data = data[..., : data.shape[2] // step * step].reshape(*data.shape[:2], -1, step).mean(-1)
    data = whitener.astype(complex) @ np.concatenate(list(data), axis=1)
    # The few brightest samples would otherwise hide the coils that see only a small region.
    size = np.linalg.norm(data, axis=0)
    if not size.any():
        raise GpjcError("the ACS holds no signal at the centre of k-space; check the noise scan and the ACS")
    data /= np.maximum(size / np.quantile(size[size > 0], 0.98), 1)
    powers, vectors = np.linalg.eigh(data @ data.conj().T / data.shape[1])
    return vectors.conj().T[::-1], np.maximum(powers[::-1], 0)


def fourier_matrix(frequencies: Real | Integers, places: Real) -> Complex:
    """``(..., frequency, place)`` of ``exp(-2 pi i k r)``."""
    turns = frequencies[..., None] * places
    return phasor(-2 * np.pi * (turns - np.round(turns)))


def along_lines(values: Complex, along_z: Complex, along_y: Complex) -> Complex:
    """Apply ``(new, old)`` matrices to the z and y of ``(..., z, y, coil, x)``."""
    *lead, n_z, n_y, n_coils, n_x = values.shape
    out = along_y @ values.reshape(*lead, n_z, n_y, -1)
    if along_z.size > 1:
        out = along_z @ out.reshape(*lead, n_z, -1)
    return out.reshape(*lead, len(along_z), len(along_y), n_coils, n_x)


def power(values: Complex) -> Real:
    """The squared magnitude."""
    return np.asarray(values.real**2 + values.imag**2)
