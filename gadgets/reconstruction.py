"""The third stage: compressed lines in, images out."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

import numpy as np

from gpjc_stream._chain.context import Context
from gpjc_stream._chain.gadget import Gadget, Kind, Property
from gpjc_stream._chain.kinds import BOOLEAN, auto_or, choice, integer, number
from gpjc_stream._chain.waiting import with_spare_time
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._host.allocator import release_free_memory
from gpjc_stream._host.progress import forecasting
from gpjc_stream._maths import pipeline
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.model.sampling import Lattice, foresee_lattice
from gpjc_stream._maths.solvers.settings import SOLVERS, WAVELETS, SolverSettings, is_wavelet
from gpjc_stream._maths.warm import load_kernels_for
from gpjc_stream._mrd.messages import Image
from gpjc_stream._scan.events import Solved
from gpjc_stream._scan.growing import GrowingImage
from gpjc_stream._scan.images import OUTPUTS, Finished, make_image, modulation_form
from gpjc_stream._scan.items import CompressedLine, Designed, ImageComplete, ImageKey, Retired, ScanSize
from gpjc_stream._scan.polarities import Polarities

_WEIGHT = auto_or(number(0))


def _wavelet(name: str) -> str:
    if not is_wavelet(name.lower()):
        raise ValueError(name)
    return name.lower()


class ReconstructionGadget(Gadget):
    """Builds the virtual maps and starts solving during the scan, and finishes each whole image."""

    solver = Property(
        choice(*SOLVERS),
        "auto",
        "auto is direct for regular and CAIPI sampling, and fista for any other mask or for several states.",
    )
    iterations = Property(
        auto_or(integer(1, 10_000)), "auto", "Exactly this many iterations. auto stops at convergence."
    )
    lambda_tv = Property(
        _WEIGHT, "auto", "FISTA's total-variation weight, relative to the image's RMS value."
    )
    lambda_wavelet = Property(_WEIGHT, "auto", "FISTA's wavelet weight, relative to the image's RMS value.")
    wavelet = Property(
        Kind(WAVELETS, _wavelet), "haar", "FISTA's wavelet. Any other than haar is many times slower."
    )
    lambda_l2 = Property(
        _WEIGHT, "auto", "The damping of lsqr and direct, where a fully sampled scan's data have weight 1."
    )
    output = Property(OUTPUTS, "magnitude", "The images to return: series 1, 2 (in radians) and 3.")
    gfactor = Property(BOOLEAN, "false", "Also return g-factor maps, as series 4.")
    gfactor_replicas = Property(
        auto_or(integer(2, 10_000)),
        "auto",
        "Return the regularised solver's g-factor, from this many replicas. auto: 32, off a lattice only.",
    )

    def __init__(self, context: Context, settings: Mapping[str, str]) -> None:
        super().__init__(context, settings)
        self._settings = SolverSettings.among(self._values)
        self._has_several = False
        self._polarities = Polarities(context.header_xml)
        self._designs: dict[int, Designed] = {}
        self._kept: dict[int, GroupModel] = {}
        self._foreseen: dict[int, Lattice | None] = {}
        self._growing: defaultdict[ImageKey, GrowingImage] = defaultdict(lambda: GrowingImage(self._settings))

    def run(self, items: Iterator[object]) -> Iterator[object]:
        try:
            yield from self._take(items)
        finally:  # echoes that wait for a later one outlast its failure
            yield from self._send(self._polarities.rest()) if sys.exc_info()[0] is not GeneratorExit else ()

    def _take(self, items: Iterator[object]) -> Iterator[object]:
        for item in with_spare_time(items, self._work_ahead):
            if isinstance(item, CompressedLine):
                self._growing[item.key].add(item)
            elif isinstance(item, Designed):
                self._designs[item.calibration_id] = item
                self._foreseen[item.calibration_id] = foresee_lattice(
                    item.first_k, item.calibration.encoding.matrix
                )
                self._kept.pop(item.calibration_id, None)  # its field has been refined
                if len(self._kept) < item.n_kept:
                    with self.context.stage("virtual maps", item.first_key):
                        pipeline.prepare(self._group(item), item.first_k, self._settings)
            elif isinstance(item, ImageComplete):
                yield from self._reconstruct(item, self._growing.pop(item.key))
            elif isinstance(item, ScanSize):
                self._has_several = item.n_slices > 1
                load_kernels_for(item.encoding)  # while the calibration is under way
            elif isinstance(item, Retired):
                for held in (self._designs, self._foreseen, self._kept):
                    held.pop(item.calibration_id, None)
            else:
                yield item

    def _work_ahead(self) -> bool:
        """On the image that began first. Its solver's state is as much as the scan's memory allows for."""
        return any(
            image.work_ahead(self._kept, self._foreseen) for image in islice(self._growing.values(), 1)
        )

    def _group(self, design: Designed) -> GroupModel:
        """The calibration's model. To make room the one used last goes, for slices come round in turn."""
        found = self._kept.pop(design.calibration_id, None)
        while len(self._kept) >= design.n_kept:
            self._kept.popitem()
        return self._kept.setdefault(
            design.calibration_id, found or GroupModel(design.calibration, design.compression)
        )

    def _reconstruct(self, end: ImageComplete, image: GrowingImage) -> Iterator[Image]:
        with self.context.stage("solve", end.key):
            parts = [
                GroupLines(self._group(self._designs[n]), *taken) for n, taken in image.lines.take().items()
            ]
            release_free_memory()  # what the raw lines left
            progress = forecasting("solve", self.context.progress)
            plain = end.presumed_plain and not end.is_interleaved  # else a misfit need not be a modulation
            solution = pipeline.solve(parts, self._settings, end.frame, plain, progress, image.solving)
            del image
        first, k = parts[0].group, np.concatenate([part.k for part in parts])
        model = end.key, end.calibration_id, first.calibration, first.compression
        self.context.observe(Solved(*model, k, parts[0].n_averages, solution, end.frame))
        doubts = tuple(dict.fromkeys((*end.doubts, *solution.warnings)))
        if end.is_interleaved and any(getattr(each, "code", None) is Code.UNEXPLAINED for each in doubts):
            text = "the averages take different lines and do not fit one image, so their phases may differ"
            doubts = Doubt(Code.REPEATS, text), *doubts
        how = solution.gfactor_method, first.compression.factor, modulation_form(first.calibration.field)
        whole = Finished(end, solution.image, solution.gfactor, *how, doubts)
        for each in whole.slices():
            yield from self._send([each] if self.output == ("magnitude",) else self._polarities.aligned(each))

    def _send(self, images: Iterable[Finished]) -> Iterator[Image]:
        for image in images:
            end = image.end
            for doubt in image.doubts:
                is_named = not (self._has_several or end.number > 1) or f"slice {end.key.slice}" in doubt
                self.context._doubt(doubt, False, "" if is_named else f"first in {end.key}: ")
            for kind in (*self.output, *["g-factor"] * (image.gfactor is not None)):
                yield make_image(kind, image)
