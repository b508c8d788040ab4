"""What a sequence's scan will give: the real calibration is run on a brief rehearsal of it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpjc_stream._chain.context import Context
from gpjc_stream._chain.registry import find_gadget
from gpjc_stream._doubts import Code
from gpjc_stream._errors import GpjcError
from gpjc_stream._evidence.efficiency import Model, gfactor_map
from gpjc_stream._files.pulseq.plan import STEPS
from gpjc_stream._files.pulseq.seq_file import parse_seq
from gpjc_stream._maths.calibrate.coil_fit import CoilFit
from gpjc_stream._maths.calibrate.transfer import rescale_coils
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.memory import SolverSize
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._maths.model.sampling import Lattice, describe_sampling, find_lattice
from gpjc_stream._maths.thresholds import DOUBTFUL_GFACTOR
from gpjc_stream._mrd.flags import ACS, BOTH, NOISE, SERVICE
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._planning.request import ACS_PER_SWING, FLAT_BAND, HZ_PER_MT, listed
from gpjc_stream._scan.events import Fitted
from gpjc_stream._scan.items import Calibrated, ImageComplete, ImageKey, Line, ScanSize
from gpjc_stream._scan.lines.header import read_header
from gpjc_stream._scan.memory import plan_memory
from gpjc_stream._scan.stores.saved import middle_calibration
from gpjc_stream._simulation import Protocol
from gpjc_stream._simulation.phantom import HEAD_RADII
from gpjc_stream._simulation.played import PlayedScan


class Forecast(Context):
    """facts: words by their topics. doubts: each with its remedy. refusal: why there would be no image.

    saved: a calibration whose coils take the place of the ``n_coils`` simulated ones.
    """

    def __init__(self, path: Path, n_coils: int, saved: Path | None) -> None:
        self.facts: dict[str, str] = {}
        self.doubts: dict[str, None] = {}
        self.refusal, self._remedy = "", "begin with a full central block of lines, labelled REF"
        self._own = own = middle_calibration(saved) if saved else None
        protocol = Protocol(n_coils=len(own[0].whitener) if own else n_coils, snr=200)
        try:
            self._scan = PlayedScan(path, protocol, self.warn, brief=True)
            super().__init__(self._scan.header_xml())
            self._read_off()
            self._describe_wave()
            self._foresee(*self._rehearse())
        except GpjcError as error:
            self.refusal = str(error)

    def warn(self, message: str) -> None:
        if getattr(message, "code", None) is not Code.INCOMPLETE:  # the slices that were not played
            self.doubts[message] = None

    def observe(self, event: object) -> None:
        if isinstance(event, Fitted) and event.fit.field:
            self.facts["field"] = f"from {event.fit.source}"

    def _read_off(self) -> None:
        """What the file itself says."""
        plan, facts, seq = self._scan.plan, self.facts, parse_seq(self._scan.applied.file.text())
        space, counters = plan.spaces[0], plan.counters
        counts = [(name, len(np.unique(counters[name]))) for name in ("slice", "contrast", "repetition")]
        facts["matrix"] = (
            f"{listed(space.recon, 0, 'x')} over {listed(space.recon_fov_mm, 0, 'x')} mm, read along "
            f"{'xyz'[plan.axes[0]]} with {space.encoded[0] / space.recon[0]:.3g}x oversampling"
        ) + "".join(f", {n} {name}s" for name, n in counts if n > 1)
        times = [f"{name} {listed(plan.timing[name], 2)} ms" for name in ("TE", "TR") if name in plan.timing]
        facts["duration"] = ", ".join([f"{seq.durations.sum():.1f} s", *times])
        peaks = [[seq.gradients[key].peaks for key in set(ids) - {0}] for ids in seq.blocks.T[1:4].tolist()]
        gradient, slew = np.transpose([np.max([(0, 0), *each], axis=0) for each in peaks]) / HZ_PER_MT
        facts["peaks"] = f"{listed(gradient)} mT/m and {listed(slew / 1e3, 0)} T/m/s along x, y and z"

        kept, blocks = plan.flags & (NOISE | SERVICE) == 0, []
        acs, imaging = kept & (plan.flags & (ACS | BOTH) != 0), np.flatnonzero(kept & (plan.flags & ACS == 0))
        for label in np.unique(counters["set"][acs]).tolist():
            rows = np.flatnonzero(acs & (counters["set"] == label))
            place = "first" if (rows[-1] < imaging).all() else "last" if rows[0] > imaging[-1] else "embedded"
            size = listed([int(np.ptp(counters[name][rows])) + 1 for name in STEPS], 0, "x")
            blocks.append(f"set {label} of {size} lines, {place}")
        facts["calibration"] = "; ".join(blocks) or "no ACS"

    def _describe_wave(self) -> None:
        scan, plan = self._scan, self._scan.plan
        if not plan.waves:
            self.facts["wave"] = "none in the gradients"
            return
        wave, space, period = plan.waves[0], plan.spaces[0], plan.period or (*plan.nominal, 0)[0]
        swings, amplitudes = np.ptp(wave, axis=1) * scan.fov_m, np.abs(np.diff(wave)).max(1) / scan.dwell_s
        self.facts["wave"] = (
            f"{listed(amplitudes / HZ_PER_MT)} mT/m along read, line and partition, swinging "
            f"{listed(swings)} lines, in {f'{wave.shape[1] / period:.3g} ' if period else ''}cycles"
        ) + " that differ, which is slower to solve" * (not plan.period)
        self.facts |= {"states": f"{len(plan.waves)}; this is the first one's wave"} if plan.waves[1:] else {}
        width = max(12, math.ceil(ACS_PER_SWING * swings[1:].max()))
        self._remedy += f", at least {width} wide: without the wave as SET 0, and then with it as SET 1"
        steps = np.diff(wave).T * scan.fov_m + [plan.signs[0] * space.recon[0] / space.encoded[0], 0, 0]
        if (band := 2 * np.linalg.norm(steps * HEAD_RADII[::-1], axis=1).max()) > FLAT_BAND:
            self.warn(
                f"a head's signal fills {band:.0%} of the receiver's band, whose filter passes about "
                f"{FLAT_BAND:.0%}; take {band / FLAT_BAND:.2f} times the samples, or weaken the wave"
            )

    def _rehearse(self) -> tuple[SignalModel, ScanSize]:
        """Calibrate as a server would, and see how many lines wait."""
        readouts, models, n_come, n_waiting = self._scan.readouts(), {}, 0, 0
        lines: defaultdict[ImageKey, list[tuple[int, int]]] = defaultdict(list)

        def arriving() -> Iterator[Readout]:
            nonlocal n_come
            for readout in readouts:
                n_come += not readout.head.flags & (NOISE | SERVICE | ACS)
                yield readout

        try:
            for item in find_gadget("CalibrationGadget")(self, {}).run(arriving()):
                if isinstance(item, ScanSize):
                    size = item
                elif isinstance(item, Calibrated):
                    models[item.calibration_id] = item.calibration
                elif isinstance(item, Line):
                    n_waiting = n_waiting or n_come
                    lines[item.key].append(item.k)
                elif isinstance(item, ImageComplete):
                    # The rehearsal has no spikes, but the echo of a cut readout may pass for one.
                    self.doubts |= {d: None for d in item.doubts if getattr(d, "code", 0) is not Code.SPIKES}
                    if item.key == min(lines):
                        model, self._fov_mm = models[item.calibration_id], item.frame.encoded_fov_mm
        except GpjcError as error:
            raise GpjcError(f"{error}" + f"; {self._remedy}" * bool(n_come and not models)) from None
        if n_waiting > max(32, n_come / 10):
            self.warn(
                f"inline, {n_waiting / n_come:.0%} of the lines would wait uncompressed; {self._remedy}"
            )
        self._k = np.array(list(dict.fromkeys(lines[min(lines)])))
        return model, size

    def _foresee(self, model: SignalModel, size: ScanSize) -> None:
        """The noise, the compression and the memory."""
        k, matrix, facts = self._k, model.encoding.matrix, self.facts
        if self._scan.is_cut and model.field:
            model = replace(model, field=read_header(self.header_xml).nominal_field())
        if self._own:
            (own, fov_mm), is_volume = self._own, matrix[0] > 1
            if (own.encoding.matrix[0] > 1) != is_volume:
                raise GpjcError("of the sequence and the saved calibration, only one is a volume")
            ratios = np.divide(self._fov_mm, fov_mm, out=np.ones(3), where=[is_volume, True, True])
            coils = rescale_coils(CoilFit(own.whitener, 1, own.coils), ratios).maps
            model = replace(model, coils=coils, further=())
        found, acceleration = find_lattice(k, matrix), matrix[0] * matrix[1] / len(k)
        step_z = int(math.sqrt(acceleration)) if matrix[0] > 1 else 1
        lattice = found or Lattice(step_z, round(acceleration / step_z), step_z // 2)
        self._model, compression = model, design_compression(model, k)
        planned, plain = Model(model, compression), Model(replace(model, field=None), None)
        self._maps: dict[str, Real] = {"as planned": gfactor_map(planned, lattice)}
        self._maps |= {"without the wave": gfactor_map(plain, lattice)} if model.field else {}
        facts["sampling"] = describe_sampling(len(k), matrix, found)
        means = (f"mean {np.nanmean(g):.2f}, largest {np.nanmax(g):.2f} {n}" for n, g in self._maps.items())
        facts["g-factor"] = "; ".join(means) + f"; for a lattice of {lattice.step_y}x{step_z}" * (not found)
        if found and np.nanmean(self._maps["as planned"] ** 2) > DOUBTFUL_GFACTOR**2:
            self.warn("the image would be very noisy; lower the acceleration, or strengthen the wave")
        n_bytes = plan_memory(size, SolverSize.of(model, compression, found), True).n_bytes
        facts["compression"] = f"{compression.factor:.1f}x, and about {n_bytes / 1e9:.1f} GB of memory"
        facts["coils"] = f"{size.n_coils}, {'as saved' if self._own else 'simulated'}"

    def html(self, name: str) -> str:
        """A page with all of it, and pictures."""
        from gpjc_stream._evidence import figures
        from gpjc_stream._evidence.page import Page

        page = Page(f"Plan: {name}")
        if self.refusal:
            page.verdict("failed", "Its scan would be refused", [self.refusal, *self.doubts])
        else:
            page.verdict("doubtful" if self.doubts else "good", "Its scan can be reconstructed", self.doubts)
        page.table(("Topic", "Forecast"), self.facts.items())
        if not self.refusal:
            mask = figures.sampling([self._k], self._model.encoding.matrix)
            page.section("Sampling mask", "Sampled lines are white.", mask)
            if field := self._model.field:
                swing = figures.field_swing(self._model, field, None)
                page.section("The wave in k-space", "How far it moves each line.", swing)
            maps = figures.gfactors(self._maps, self._fov_mm, 3)
            page.section("g-factor", "The noise of plain least squares, over that of a full scan.", maps)
        return page.html()
