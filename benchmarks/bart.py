"""`bart wave -w -f`, and the same in bartorch, on one of our scans, with every advantage that we know of.

Each is given our whitening, coil maps and field for nothing, its largest eigenvalue, a full step, and a
C library that does not hand memory back between iterations.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.commands import timed
from benchmarks.scans import error_percent
from gpjc_stream._maths.model.encoding import grid_axes, positions

ENVIRONMENT = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**36)}


class BartProblem:
    """BART's input files, optionally with fewer coils and with less readout oversampling."""

    def __init__(self, folder, scan_path, calibration, lines, n_coils=None, oversampling=None):
        self._folder, self._scan_path = Path(folder), scan_path
        encoding = calibration.encoding
        n_z, n_y, n_x = self._matrix = encoding.matrix
        axes = grid_axes(encoding.matrix)
        maps = calibration.coils.at(axes)
        maps *= calibration.coils.support(axes) / np.linalg.norm(maps, axis=0)
        data = calibration.whitener.astype(np.complex64) @ lines.data
        if n_coils:
            inside = maps.reshape(len(maps), -1)
            basis = np.linalg.eigh(inside @ inside.conj().T)[1][:, -n_coils:].conj().T
            maps, data = np.tensordot(basis, maps, 1), basis @ data
        n_samples = round(n_x * oversampling / 2) * 2 if oversampling else encoding.n_samples
        if oversampling:
            data = np.fft.ifft(np.fft.fft(data)[..., np.fft.ifftshift(np.arange(n_samples) - n_samples // 2)])
        kspace = np.zeros((len(maps), n_z, n_y, n_samples), np.complex64)
        kspace[:, lines.k[:, 0] + n_z // 2, lines.k[:, 1] + n_y // 2] = data.swapaxes(0, 1)
        times = np.arange(n_samples) * encoding.n_samples / n_samples
        phase = calibration.field.phase(times, (*axes[:2], positions(1)))[..., 0]
        self._eigenvalue = n_samples * n_y * n_z
        for name, array in {
            "maps": maps,
            "wave": np.exp(-1j * np.moveaxis(phase, 0, -1)),
            "kspace": kspace,
        }.items():
            (self._folder / f"{name}.hdr").write_text(
                f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n"
            )
            array.astype(np.complex64).tofile(self._folder / f"{name}.cfl")

    def solve(self, iterations, weight):
        files = [self._folder / name for name in ("maps", "wave", "kspace", "image")]
        options = ["-w", "-f", "-t", 0, "-s", 1, "-e", self._eigenvalue, "-r", weight, "-i", iterations]
        return self._scored(["bart", "wave", *options, *files])

    def solve_in_bartorch(self, iterations, weight):
        script = Path(__file__).with_name("bartorch_wave.py")
        return self._scored([sys.executable, script, self._folder, iterations, weight])

    def _scored(self, command):
        run = timed(command, ENVIRONMENT)
        image = np.fromfile(self._folder / "image.cfl", np.complex64).reshape(self._matrix)
        run.error = error_percent(image, self._scan_path)
        return run
