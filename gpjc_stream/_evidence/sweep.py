"""One image of a scan, calibrated once and reconstructed under many compressions."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.context import Context
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._errors import GpjcError
from gpjc_stream._evidence.efficiency import Model, gfactor_map
from gpjc_stream._evidence.undersampling import kept_lines
from gpjc_stream._maths import pipeline
from gpjc_stream._maths.finish.shaping import map_to_frame
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Integers, Lines, Mask, Real, some_lines
from gpjc_stream._maths.model.sampling import find_lattice
from gpjc_stream._maths.plan import choose_solver
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._scan.items import Calibrated, ImageComplete, Line
from gpjc_stream._scan.lines.averages import AveragedLines


@dataclass(frozen=True, eq=False)
class RawImage:
    """An image's raw, distinct lines, with the calibration of each state of the modulation."""

    end: ImageComplete
    states: list[tuple[SignalModel, Lines]]
    n_averages: float

    @property
    def calibration(self) -> SignalModel:
        return self.states[0][0]

    @property
    def k(self) -> Integers:
        return np.concatenate([lines.k for _, lines in self.states])

    def undersampled(self, mask: Mask) -> RawImage:
        """Only the lines within a ``(kz, ky)`` mask."""
        ends = np.cumsum([len(lines.k) for _, lines in self.states])[:-1]
        pairs = zip(self.states, np.split(kept_lines(self.k, mask), ends), strict=True)
        states = [(model, some_lines(lines, kept)) for (model, lines), kept in pairs if kept.any()]
        return replace(self, states=states)


@dataclass(frozen=True, eq=False)
class Trial:
    """One reconstruction.

    asked: the factor that was asked for, None for auto. factor: the one reached.
    image: the ``(z, y, x)`` magnitude. gfactor: None for irregular sampling, or several states.
    compression_s: to design the compression and apply it to the data and the maps.
    matrix_bytes: the paper's readout encoding matrix, in complex64; it is never built here.
    peak_bytes: the most that the arrays of compression and reconstruction took at once.
    """

    method: str
    asked: float | None
    factor: float
    image: Real
    gfactor: Real | None
    solver: str
    warnings: tuple[str, ...]
    compression_s: float
    reconstruction_s: float
    matrix_bytes: int
    peak_bytes: int


def measure(chain: Chain, context: Context, items: Iterable[object], slice_index: int | None) -> RawImage:
    """Run the chain as far as its calibration, and keep the first image, or the first of a slice."""
    calibrations: dict[int, SignalModel] = {}
    lines, key = AveragedLines(), None
    with closing(run_chain(chain.through_calibration(), context, items)) as results:
        for item in results:
            if isinstance(item, Calibrated):
                calibrations[item.calibration_id] = item.calibration
            elif isinstance(item, Line) and slice_index in (None, item.key.slice):
                if item.key == (key := key or item.key):
                    lines.add(item)
            elif isinstance(item, ImageComplete) and item.key == key:
                taken = lines.take()
                states = [(calibrations[n], Lines(k, data)) for n, (k, data, *_) in taken.items()]
                return RawImage(item, states, min(n_averages for _, _, n_averages, _ in taken.values()))
    raise GpjcError(
        "the scan has no imaging lines" + ("" if slice_index is None else f" in slice {slice_index}")
    )


def run_trial(scan: RawImage, method: str, factor: float | None, settings: SolverSettings) -> Trial:
    """Compress and reconstruct, and measure what that took."""
    calibration, matrix = scan.calibration, scan.calibration.encoding.matrix
    lattice = find_lattice(scan.k, matrix)
    if lattice is None or choose_solver(settings, regular=True) == "fista":
        from gpjc_stream._maths.warm import warm_kernels

        warm_kernels()
    tracemalloc.start()
    try:
        start = time.monotonic()
        parts = pipeline.compress(scan.states, method, factor, scan.n_averages)
        for part in parts:
            pipeline.prepare(part.group, scan.k, settings)
        middle = time.monotonic()
        solution = pipeline.solve(
            parts, settings, scan.end.frame, scan.end.presumed_plain and method == "none"
        )
        end, peak_bytes = time.monotonic(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    compression = parts[0].group.compression
    model = Model(calibration, None if method == "none" else compression)
    return Trial(
        method,
        factor,
        compression.factor,
        np.abs(solution.image),
        map_to_frame(gfactor_map(model, lattice), scan.end.frame) if lattice and len(parts) == 1 else None,
        solution.solver,
        solution.warnings,
        middle - start,
        end - middle,
        parts[0].data[0].nbytes * solution.encoded.size,
        peak_bytes,
    )
