"""A small subject whose signal is summed voxel by voxel, and the scanner's files that hold it."""

import numpy as np

from fuzz.scanner_files import (
    FOV_M,
    LAST,
    NOISE,
    REFERENCE,
    REFLECT,
    Shot,
    measurement,
    packet,
    twix,
    write_seq,
)
from gpjc_stream._cli.main import main
from gpjc_stream._files.scans import read_images

N_COILS, SIGMA = 6, 0.25


def places(matrix):
    """The voxels of a (readout, line, partition) matrix, in metres."""
    return np.ix_(*[(np.arange(n) - n // 2) * fov / n for n, fov in zip(matrix, FOV_M, strict=True)])


def coil_images(matrix, echo=0, slice_mm=0):
    """``(coil, x, y, z)``. No mirroring leaves the subject as it is."""
    x, y, z = (each / fov for each, fov in zip(places(matrix), FOV_M, strict=True))
    body = np.exp(-((((x - 0.03) / 0.36) ** 2 + ((y + 0.03) / 0.36) ** 2 + (z / 0.38) ** 2) ** 4))
    spot = np.exp(-((x - 0.15) ** 2 + (y - 0.12 + slice_mm / 50) ** 2 + (z - 0.12 * z.any()) ** 2) / 0.01)
    angles = 2 * np.pi * np.arange(N_COILS)[:, None, None, None] / N_COILS
    along = x * np.cos(angles) + y * np.sin(angles) + 0.5 * z * np.cos(3 * angles)
    return body * (1 + (echo + 1) * spot) * np.exp((2 + 2j) * along + 1j * angles)


def noise(rng, n_samples):
    return SIGMA * rng.standard_normal((N_COILS, 2 * n_samples)).view(complex)


def packets(played, matrix, pieces=1, at_m=(0, 0, 0), **head):
    """As the interpreter records them: with the labels, or else with a line counter that runs.

    at_m: where the subject lies.
    """
    rng, found = np.random.default_rng(0), []
    for n, each in enumerate(played):
        x, y, z = (np.exp(-2j * np.pi * np.outer(k, r)) for k, r in zip(each.k, places(matrix), strict=True))
        images, labels = coil_images(matrix, each.echo, each.shot.slice_mm), each.shot.labels
        data = np.einsum("ctyz,ty,tz->ct", np.einsum("cxyz,tx->ctyz", images, x, optimize=True), y, z)
        data *= np.exp(-1j * (2 * np.pi * np.dot(at_m, each.k) + each.receiver))
        mask = REFERENCE * labels.get("REF", 0) + REFLECT * labels.get("REV", 0) + LAST * (each is played[-1])
        counters = [labels.get("LIN", n), 0, 0, labels.get("PAR", 0), 0, 0, 0, labels.get("SET", 0)]
        found += [
            packet(part, mask, counters, **head)
            for part in np.hsplit(data + noise(rng, data.shape[1]), pieces)
        ]
    return found


def adjustment():
    rng = np.random.default_rng(1)
    return measurement([packet(noise(rng, 64), NOISE) for _ in range(8)], name="AdjCoilSens")


def record(folder, name, shots, matrix, segments=1, **options):
    """Write a sequence, and return its path and its measurement."""
    text, played = write_seq(shots, matrix[0], **options)
    (path := folder / f"{name}.seq").write_text(text)
    return path, measurement(packets(played, matrix, segments * options.get("pieces", 1)), text.split()[-1])


def write(folder, shots, matrix, name="meas", **options):
    """The paths of a .dat and its .seq."""
    sequence, measured = record(folder, name, shots, matrix, **options)
    sequence.with_suffix(".dat").write_bytes(twix(adjustment(), measured))
    return sequence.with_suffix(".dat"), sequence


def lines(n, step=1):
    """Every ``step``-th of ``n``, through the centre."""
    return [line for line in range(-(n // 2), (n + 1) // 2) if line % step == 0]


def two_blocks(n=16, swing=1.5, labelled=False):
    return [
        Shot(
            line,
            waves=(swing * block, 0),
            labels={"REF": 1, "SET": block, "LIN": line + n // 2} if labelled else {},
        )
        for block in (0, 1)
        for line in lines(n)
    ]


def recon(scan, *options, command="recon"):
    output = scan.with_name("images.h5")
    assert not main([command, str(scan), "-o", str(output), "--overwrite", *map(str, options)])
    return read_images(output)


def error(image, matrix, **which):
    """Against the truth in the sequence's own axes, at the best scale."""
    truth, found = np.linalg.norm(coil_images(matrix, **which), axis=0), np.abs(image.data[0]).T
    assert found.shape == truth.shape
    return np.linalg.norm(found * np.vdot(found, truth) / np.vdot(found, found) - truth) / np.linalg.norm(
        truth
    )
