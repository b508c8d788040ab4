"""A scan's images as linear problems, for solvers and networks of one's own."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gpjc_stream._api.wave import Source, WaveScan
from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.config import load_chain
from gpjc_stream._chain.context import Context
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import one_run
from gpjc_stream._files.scans import open_scan
from gpjc_stream._host.threads import users_blas
from gpjc_stream._maths.compress import group
from gpjc_stream._maths.model.encoding import Complex, Integers, Real
from gpjc_stream._maths.operators.operator import Operator, checked
from gpjc_stream._maths.problem import ImageProblem
from gpjc_stream._scan.items import CompressedLine, Designed, ImageComplete, ImageKey, Retired
from gpjc_stream._scan.lines.averages import AveragedLines


class Group:
    """The lines of a `Problem` that share a field, and so a compression.

    k: ``(line, 2)``, their ``(kz, ky)``, in the order of the data.
    period_samples: of a cycle; where cycles differ, the length of each short group. It need not be whole.
    n_cycles: that cover the readout.
    compression_factor: how many times smaller the data are than the readouts.
    """

    def __init__(self, _lines: group.GroupLines, _problem: ImageProblem) -> None:
        self._model, self._axes = _lines.group, _problem.maps[0].grid.axes()
        self.k: Integers = _lines.k
        self.period_samples = float(self._model.compression.cycles.period)
        self.n_cycles = self._model.compression.cycles.n_cycles
        self.compression_factor = self._model.compression.factor

    def field(self, samples: ArrayLike) -> Real:
        """``(time, z, y, x)`` in radians: the modulation's phase, k_m of equation 3, at these ADC samples."""
        field, times = self._model.calibration.field, np.atleast_1d(np.asarray(samples, float))
        shape = len(times), *map(len, self._axes)
        return np.zeros(shape, np.float32) if field is None else field.phase(times, self._axes)

    def compression_matrices(self) -> Complex:
        """``(g, map, coil, sample)``: A_g of equation 12, whitening included. Equal cycles share one."""
        return self._model.compression.matrices()


class Problem:
    """One image: ``operator.forward(x)`` is ``data`` but for noise. It has no public constructor.

    operator, data: E' and S' of equation 15. The noise of the data is white, of ``noise_variance``.
    whitener: ``(coil, coil)``, T of equation 12.
    groups: one for each state of the modulation, in the order of the data.
    counters: the image's ``slice``, ``contrast``, ``repetition``, ``phase`` and ``set``.
    warnings: what is doubtful about the scan or its calibration, a line each. Read them.
    """

    def __init__(self, _problem: ImageProblem, _key: ImageKey, _warnings: tuple[str, ...]) -> None:
        self._problem = _problem
        self.operator: Operator = _problem.operator
        self.data: Complex = _problem.data
        self.noise_variance = _problem.variance
        self.whitener: Complex = _problem.calibration.whitener
        self.groups = tuple(Group(part, _problem) for part in _problem.parts)
        self.counters: dict[str, int] = asdict(_key)
        self.warnings = _warnings

    def coil_maps(self) -> Complex:
        """``(coil, *image_shape)``: the whitened channels' sensitivities, of unit norm inside the object."""
        axes, operator = self._problem.maps[0].grid.axes(), self.operator
        maps = np.stack([each.coils.at(axes) for each in self._problem.calibration.map_sets], axis=1)
        maps = maps.reshape(-1, *operator.image_shape)
        return np.asarray(maps * (operator.support / np.maximum(np.linalg.norm(maps, axis=0), 1e-6)), "c8")

    def finish(self, x: ArrayLike) -> Complex:
        """The complex ``(z, y, x)`` image that `gpjc recon` would make of this solution."""
        return self._problem.finish(checked(x, self.operator.image_shape, "image") * self.operator.support)


def problems(
    path: str | Path,
    *,
    sequence: str | Path | None = None,
    calibration_scan: str | Path | None = None,
    calibration_sequence: str | Path | None = None,
    group: str | None = None,
    **properties: object,
) -> Iterator[Problem]:
    """Read, calibrate and compress a scan, and yield a `Problem` for each image as its lines are complete.

    The named arguments are the flags of `gpjc recon`; the properties, those of calibration and compression.
    """
    whole = load_chain("default.xml")
    chain = Chain(tuple(step for step in whole.steps if step.classname != "ReconstructionGadget"))
    if unused := sorted(properties.keys() & (whole.values().keys() - chain.values().keys())):
        raise GpjcError(f"{unused[0]} has no effect on a problem, which is not solved")
    chain = chain.with_settings(
        {name: _as_text(each) for name, each in properties.items() if each is not None}
    )
    with (
        one_run([Path(path)]),
        open_scan(
            path,
            group,
            sequence=sequence,
            calibration_scan=calibration_scan,
            calibration_sequence=calibration_sequence,
        ) as scan,
    ):
        context = Context(scan.header_xml)
        with closing(run_chain(chain, context, scan, doubts=scan.doubts)) as items:
            for problem in _gather(items, context):
                with users_blas():
                    yield problem


def wave_problem(
    maps: Source,
    psf: Source,
    kspace: Source,
    *,
    compression: str | None = None,
    compression_factor: float | None = None,
) -> Problem:
    """The `Problem` of the three arrays that `gpjc wave` takes, or of their files. Noise counts as white.

    maps: ``([set,] coil, z, y, x)``. psf: ``(z, y, sample)``. kspace: ``(coil, z, y, sample)``, zero-filled.
    """
    return Problem(WaveScan.read(maps, psf, kspace).problem(compression, compression_factor), ImageKey(), ())


def _gather(items: Iterator[object], context: Context) -> Iterator[Problem]:
    groups: dict[int, group.GroupModel] = {}
    lines: defaultdict[ImageKey, AveragedLines] = defaultdict(AveragedLines)
    for item in items:
        if isinstance(item, CompressedLine):
            lines[item.key].add(item)
        elif isinstance(item, Designed):
            groups[item.calibration_id] = group.GroupModel(item.calibration, item.compression)
        elif isinstance(item, Retired):
            groups.pop(item.calibration_id, None)
        elif isinstance(item, ImageComplete):
            parts = [group.GroupLines(groups[n], *taken) for n, taken in lines.pop(item.key).take().items()]
            doubts = tuple(dict.fromkeys([*context._warnings, *item.doubts]))
            yield Problem(ImageProblem(parts, item.frame), item.key, doubts)


def _as_text(value: object) -> str:
    """A property's value as a user would type it."""
    if isinstance(value, tuple | list):
        return "x".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
