"""The operator's fast path where cycles differ: along x, times the PSF, along y and z, and then compress.

Virtual maps would be the whole encoding matrix there. This holds only the coils and the PSF. A field that
varies along x is interpolated between the PSFs of a few nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray

from gpjc_stream._host.threads import n_threads, parallel_map
from gpjc_stream._maths.compress.virtual_maps import KEPT_BYTES, UNIT, VirtualMaps
from gpjc_stream._maths.model.encoding import Complex, Integers, Real, phasor
from gpjc_stream._maths.model.encoding_vectors import EncodingVectors, Voxels
from gpjc_stream._maths.operators import hybrid_kernels
from gpjc_stream._maths.operators.reference import ReferenceOperator
from gpjc_stream._maths.simd import N_LANES
from gpjc_stream._maths.simd.lane_fft import plan
from gpjc_stream._maths.simd.lanes import PACKED_GAIN, aligned_buffer

_TOLERANCE = 4e-3
"""What interpolation along x may change of the encoding, on average. The coil maps are no better."""
_VOXELS_AT_ONCE = 2**15


class HybridModel:
    """What the operator needs of a group, whatever its lines.

    plane: its ``(z, y)`` size. Lines that skip evenly alias the rows onto a smaller one, before any FFT.
    voxels: the unknowns, in the order of that plane.
    coils: ``(block, voxel, lane, real | imaginary)``, the virtual coils.
    twiddles: ``(instant, x, node)``, the readout gradient's phase times the weight of each node.
    mixing: ``(cycle, instant and coil, map)``, the compression; None if it mixes no samples.
    """

    def __init__(self, maps: VirtualMaps, plane: tuple[int, int]) -> None:
        grid, cycles, self.plane = maps.grid, maps.compression.cycles, plane
        self._calibration, self._axes, self._times = maps.calibration, grid.axes(), cycles.times()
        voxels, x, compression = maps.folds[0], grid.axes()[2], maps.compression
        aliased = voxels.z.astype(int) % plane[0] * plane[1] + voxels.y % plane[1]
        self.voxels = voxels = voxels.take(order := np.argsort(aliased, kind="stable"))
        rows = voxels.z.astype(int) * grid.n_y + voxels.y
        firsts = np.flatnonzero(np.diff(rows * len(maps.support) + voxels.map_set, prepend=-1))
        self._rows, self._sets = rows[firsts], voxels.map_set[firsts]
        runs = np.searchsorted(aliased[order[firsts]], np.arange(math.prod(plane) + 1))
        starts = np.append(firsts, len(rows))
        folds = (np.arange(len(x)) - len(x) // 2) % cycles.n_cycles
        self.layout = voxels.x, runs, starts, folds
        self.plan, place = plan(cycles.n_cycles)
        self.cycle_at = np.argsort(place)
        self.coils = _virtual_coils(maps, voxels)
        self._nodes, weights = _interpolation(maps)
        readout = phasor(-2 * np.pi * np.outer(maps.calibration.encoding.kx(cycles.times()[0]), x))
        self.twiddles = np.ascontiguousarray(readout[..., None] * weights, np.complex64)
        self.scale = np.float32(1 / (UNIT * PACKED_GAIN * math.sqrt(grid.n_z * grid.n_y * self._times.size)))
        self.mixing, self.width = None, cycles.n_instants * len(self.coils) * N_LANES
        if compression.joint is not None:
            mixing = compression.of_virtual_coils().transpose(0, 3, 2, 1)
            mixing = np.pad(mixing, [(0, 0), (0, 0), (0, -mixing.shape[2] % N_LANES), (0, 0)])
            self.mixing = mixing.reshape(cycles.n_cycles, -1, compression.n_maps)
        self._kept: list[Complex] = []
        n_kept = KEPT_BYTES // (8 * len(self._rows) * len(self._nodes) * cycles.n_cycles)
        self._kept = parallel_map(self.psf, range(cycles.n_instants)[:n_kept])

    def psf(self, instant: int) -> Complex:
        """``(run, node, cycle)``, with the cycles in the order of ``cycle_at``."""
        if instant < len(self._kept):
            return self._kept[instant]
        calibration, (z, y, _) = self._calibration, self._axes
        assert calibration.field is not None
        times = self._times[self.cycle_at, instant]
        psf = np.empty((len(self._rows), len(self._nodes), len(times)), np.complex64)
        for index, map_set in enumerate(calibration.map_sets):
            values = calibration.field.psf(times, map_set.places((z, y, self._nodes)))
            rows = np.moveaxis(values, 0, -1).reshape(-1, *psf.shape[1:])
            psf[self._sets == index] = rows[self._rows[self._sets == index]]
        return psf


_MODELS: WeakKeyDictionary[VirtualMaps, HybridModel] = WeakKeyDictionary()


def _virtual_coils(maps: VirtualMaps, voxels: Voxels) -> NDArray[np.int16]:
    basis = maps.compression.coil_basis
    basis = np.pad(basis * np.float32(UNIT), [(0, -len(basis) % N_LANES), (0, 0)])
    packed = np.empty((len(basis) // N_LANES, len(voxels.x), N_LANES, 2), np.int16)
    plain = replace(maps.calibration, field=None)

    def fill(first: int) -> None:
        some = slice(first, first + _VOXELS_AT_ONCE)
        coils = EncodingVectors(plain, maps.compression.cycles, maps.grid.axes(), voxels.take(some)).coils
        values = np.rint((coils.T @ basis.T).view(np.float32))
        packed[:, some] = values.reshape(len(values), -1, N_LANES, 2).swapaxes(0, 1)

    parallel_map(fill, range(0, len(voxels.x), _VOXELS_AT_ONCE))
    return packed


def _interpolation(maps: VirtualMaps) -> tuple[Real, Real]:
    """The fewest nodes along x that will do, and their ``(x, node)`` weights."""
    field, generator = maps.calibration.field, np.random.default_rng(0)
    assert field is not None
    z, y, x = maps.grid.axes()
    z_at, y_at = (np.unique(np.linspace(0, len(at) - 1, 9)[1:-1].astype(int)) for at in (z, y))
    inside = maps.support[:, z_at[:, None], y_at].sum(0) > 0
    inside |= not inside.any()
    times = generator.choice(maps.compression.cycles.times().ravel(), 32)
    exact = phasor(field.phase(times, (z[z_at], y[y_at], x)))
    low, high = x[maps.support.any((0, 1, 2))][[0, -1]]
    for count in range(1, len(x) // 2):
        roots, scaled = leggauss(count)[0], 2 * (x.clip(low, high) - low) / max(high - low, 1e-9) - 1
        nodes = low + (high - low) * (roots + 1) / 2
        weights = legvander(scaled, count - 1) @ np.linalg.inv(legvander(roots, count - 1))
        error = phasor(field.phase(times, (z[z_at], y[y_at], nodes))) @ weights.T - exact
        if np.mean(np.abs(error[:, inside]) ** 2) < _TOLERANCE**2:
            return nodes, weights
    return x, np.eye(len(x))


class HybridOperator(ReferenceOperator):
    """The same numbers from compiled kernels, to within the interpolation along x."""

    def __init__(self, maps: VirtualMaps, k: Integers) -> None:
        super().__init__(maps, k)
        grid, n_cycles = maps.grid, self._cycles.n_cycles
        sizes, lines = np.array(grid.shape[:2]), np.transpose(self._lines)
        steps = np.gcd(np.gcd.reduce(lines - lines[0]), sizes)
        n_z, n_y = map(int, sizes // steps)
        if maps not in _MODELS or _MODELS[maps].plane != (n_z, n_y):
            _MODELS[maps] = HybridModel(maps, (n_z, n_y))
        self._model, width = (model := _MODELS[maps]), model.width
        turns = lines[0] % steps / sizes
        self._turns = phasor(-2 * np.pi * (turns[0] * model.voxels.z + turns[1] * model.voxels.y))
        (plan_z, place_z), (plan_y, place_y), (rows, columns) = plan(n_z), plan(n_y), (lines // steps).T
        order = np.argsort(columns := place_y[columns], kind="stable")
        column_starts = np.searchsorted(columns[order], np.arange(n_y + 1))
        self._plans = plan_z, plan_y, model.plan
        self._sampling = (
            place_z[rows[order]],
            column_starts,
            order * width,
            model.cycle_at * width * len(k),
        )
        self._raw = np.zeros((n_cycles, len(k), width), np.complex64)
        self._unknowns = np.ravel_multi_index(model.voxels, maps.support.shape)
        size = n_z * (n_y * (n_cycles | 1) | 1) + model.twiddles.shape[2] * n_cycles + N_LANES
        n_shares = min(n_threads(), width // N_LANES, max(1, KEPT_BYTES // (8 * N_LANES * size)))
        self._scratch = [aligned_buffer(size + max(n_z, n_y, n_cycles)) for _ in range(n_shares)]

    def _forward(self, image: Complex) -> Complex:
        values = np.ravel(image)[self._unknowns] * self._turns
        self._run(hybrid_kernels.to_lines, [values] * len(self._scratch))
        data, mixing = np.empty(self.data_shape, np.complex64), self._model.mixing
        turns = self._recentre * self._model.scale

        def gather(cycle: int) -> None:
            raw = self._raw[cycle]
            maps = self._unmixed(raw).reshape(len(raw), -1) if mixing is None else raw @ mixing[cycle]
            np.multiply(maps, turns, data[..., cycle])

        parallel_map(gather, range(len(self._raw)))
        return data

    def _unmixed(self, raw: Complex) -> Complex:
        """A ``(line, coil, instant)`` view of one cycle."""
        lanes = raw.reshape(len(raw), self._cycles.n_instants, -1)
        return lanes[..., : len(self._maps.compression.depths)].swapaxes(1, 2)

    def _adjoint(self, data: Complex) -> Complex:
        mixing, turns = self._model.mixing, self._recentre.conj() * self._model.scale

        def spread(cycle: int) -> None:
            maps, raw = data[..., cycle] * turns, self._raw[cycle]
            if mixing is None:
                self._unmixed(raw)[...] = maps.reshape(len(raw), -1, self._cycles.n_instants)
            else:
                np.matmul(maps, mixing[cycle].conj().T, raw)

        parallel_map(spread, range(len(self._raw)))
        sums = np.zeros((len(self._scratch), len(self._unknowns) + 2 * N_LANES), np.complex64)
        self._run(hybrid_kernels.from_lines, list(sums))
        image = np.zeros(self.image_shape, np.complex64)
        image.ravel()[self._unknowns] = sums.sum(0)[: len(self._unknowns)] * self._turns.conj()
        return image

    def _run(self, through: Callable[..., None], values: list[Complex]) -> None:
        model = self._model

        def run(share: int) -> None:
            for task in range(share, self._raw.shape[2] // N_LANES, len(values)):
                instant, block = divmod(task, len(model.coils))
                terms = (model.coils[block], *model.layout), model.twiddles[instant], model.psf(instant)
                arrays = values[share], self._raw.ravel()[task * N_LANES :], self._scratch[share]
                through(*terms, self._plans, self._sampling, *arrays)

        parallel_map(run, range(len(values)))
