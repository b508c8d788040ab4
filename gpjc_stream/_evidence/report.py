"""The page that shows whether one scan's calibration and compression can be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from gpjc_stream._evidence import figures
from gpjc_stream._evidence.efficiency import Model, gfactor_map
from gpjc_stream._evidence.metrics import in_tissue
from gpjc_stream._evidence.page import Page
from gpjc_stream._evidence.recording import Recording
from gpjc_stream._files.export.sidecar import timing_of
from gpjc_stream._files.export.stacks import group_by_series, make_stacks
from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.sampling import Lattice, describe_sampling, find_lattice
from gpjc_stream._scan.events import Solved

DOUBTFUL_NOISE_RATIO = 1.2
"""The rise of the noise through compression that the verdict speaks up about."""
DOUBTFUL_GFACTOR = 3.0
"""The same for the median g-factor without compression."""

_MOST_ROWS, _MOST_STATES = 200, 4


class Noise:
    """The g-factor maps of a regularly sampled image, and what they say."""

    def __init__(self, solved: Solved, lattice: Lattice) -> None:
        self.compressed, self.uncompressed = (
            in_tissue(gfactor_map(Model(solved.calibration, each), lattice), np.abs(solved.solution.encoded))
            for each in (solved.compression, None)
        )
        self.ratio = float(np.nanmean(self.compressed) / np.nanmean(self.uncompressed))

    def doubts(self) -> list[str]:
        doubts = []
        if self.ratio > DOUBTFUL_NOISE_RATIO:
            doubts.append(
                f"compression raises the mean g-factor {self.ratio:.2f}-fold; lower compression_factor"
            )
        if (median := np.nanmedian(self.uncompressed)) > DOUBTFUL_GFACTOR:
            doubts.append(
                f"the median g-factor is {median:.1f} even without compression: the coils and the field "
                "hardly support this acceleration"
            )
        return doubts


def write_report(name: str, recording: Recording, shown: Solved | None) -> tuple[str, str, list[str]]:
    """The page about the scan ``name`` with the details of one image, its headline, and the doubts."""
    noises = _noises(recording.solved, shown)
    doubts = list(recording.warnings)
    for solved, noise in noises.items():
        doubts += [f"{solved.key}: {each}" if len(noises) > 1 else each for each in noise.doubts()]
    doubts = list(dict.fromkeys(doubts))

    page = Page(f"Reconstruction report: {name}")
    if recording.refusal is not None:
        headline = (
            "The reconstruction stopped early" if recording.images else "The scan was refused: no image"
        )
        page.verdict("failed", headline, [str(recording.refusal), *doubts])
    elif doubts:
        headline = f"{len(doubts)} thing{' is' if len(doubts) == 1 else 's are'} doubtful"
        page.verdict("doubtful", headline, doubts)
    else:
        headline = "Nothing is doubtful"
        page.verdict("good", headline, _grounds(recording, list(noises.values())))

    if recording.images:
        _show_images(page, recording)
    if len(recording.solved) > 1:
        _list_images(page, recording, shown)
    if shown is not None:
        page.section(
            "Where the model fails",
            "What the image leaves unexplained. A healthy scan shows noise, and a little more at the rim of "
            "k-space, which is not judged. A move peaks at the line where it happened, and a spike in one "
            "cell. In the image, the largest along z, pulsation and tissue outside the mask (the outline) "
            "show at their place and at its aliases.",
            figures.misfit(shown),
        )
        _show_calibration(page, recording, shown)
        _show_compression(page, shown, noises.get(shown))
        _show_convergence(page, shown)
    if recording.blocks:
        _show_timeline(page, recording)
    return page.html(), headline, doubts


def _if(condition: object, text: str) -> str:
    return text if condition else ""


def _lattice(solved: Solved) -> Lattice | None:
    return find_lattice(solved.k, solved.calibration.encoding.matrix)


def _noises(images: Sequence[Solved], shown: Solved | None) -> dict[Solved, Noise]:
    """For one image of each calibration, if it is regularly sampled in one state."""
    chosen = {
        each.calibration_id: each for each in (*images, shown) if each and not each.solution.residuals[1:]
    }
    return {each: Noise(each, lattice) for each in chosen.values() if (lattice := _lattice(each))}


def _grounds(recording: Recording, noises: Sequence[Noise]) -> list[str]:
    """What was checked, each at its worst over the images."""
    grounds = []
    if fits := [fit for fit in recording.fits.values() if fit.field is not None]:
        worst = max(fits, key=lambda fit: fit.residual)
        grounds.append(
            f"The field comes from {' or '.join(sorted({fit.source for fit in fits}))}. "
            f"Beyond the noise, it leaves {worst.residual:.1%} of those lines unexplained."
        )
    elif all(each.calibration.field is None for each in recording.solved):
        grounds.append("The scan has no modulation.")
    factor = max(each.compression.factor for each in recording.solved)
    if noises:
        rise = max(0, max(noise.ratio for noise in noises) - 1)
        grounds.append(f"Compressing {factor:.1f}x raises the mean g-factor by {rise:.1%}.")
    else:
        grounds.append(
            f"The data are compressed {factor:.1f}x. With irregular sampling or states its cost in "
            "noise is not measured here; gpjc compare measures its cost in the image."
        )
    misfit = max(each.solution.misfit for each in recording.solved)
    return [*grounds, f"Beyond the noise, the image leaves {misfit:.1%} of the signal unexplained."]


def _show_images(page: Page, recording: Recording) -> None:
    """The echoes of the first repetition."""
    frame_of = attrgetter("head.repetition", "head.phase", "head.set")
    first = min(map(frame_of, recording.images))
    series = group_by_series(make_stacks([each for each in recording.images if frame_of(each) == first]))
    found, timing = timing_of(series[0][0], recording.header_xml), ""
    for name, key in (("TE", "EchoTime"), ("TR", "RepetitionTime"), ("TI", "InversionTime")):
        times = ", ".join(f"{1e3 * each:g}" for each in np.atleast_1d(found.get(key, [])))
        timing += _if(times, f" {name} is {times} ms.")
    more = _if(max(map(frame_of, recording.images)) > first, " Only the first repetition is shown.")
    text = f"The magnitude as returned, on one scale; x is the readout.{timing}{more}"
    page.section("Image", text, figures.image(series[0]))
    for stacks in (each for each in series if each[0].series.label == "phase"):
        page.section("Phase", "It should be smooth, and grow steadily with TE.", figures.image(stacks))


def _list_images(page: Page, recording: Recording, shown: Solved | None) -> None:
    images = sorted(recording.solved, key=lambda each: each.key)
    more = _if(len(images) > _MOST_ROWS, f" The first {_MOST_ROWS} are listed.")
    page.section(
        "All images",
        f"The verdict covers all {len(images)} images.{more} The panels below show {shown and shown.key}; "
        "--slice chooses another.",
    )
    rows = []
    for each in images[:_MOST_ROWS]:
        fit, solution = recording.fits.get(each.calibration_id), each.solution
        residual = f"{fit.residual:.1%}" if fit and fit.field else "-"
        factor = f"{each.compression.factor:.1f}x"
        rows.append(
            (str(each.key), str(len(each.k)), residual, factor, solution.solver, f"{solution.misfit:.1%}")
        )
    page.table(("Image", "Lines", "Field residual", "Compression", "Solver", "Unexplained"), rows)


def _show_calibration(page: Page, recording: Recording, solved: Solved) -> None:
    calibration = solved.calibration
    sampling = describe_sampling(len(solved.k), calibration.encoding.matrix, _lattice(solved))
    n_states = len(solved.solution.residuals)
    colours = f"Each of the {n_states} states has a colour." if n_states > 1 else "Sampled lines are white."
    mask = figures.sampling([each.part.k for each in solved.solution.residuals], calibration.encoding.matrix)
    page.section("Sampling mask", f"{sampling} {colours}", mask)
    page.section(
        "Coil maps",
        f"ESPIRiT maps of the {len(calibration.coils.values)} whitened channels in the central y-x plane, "
        "within the object mask. Brightness is magnitude and hue is phase. They should be smooth and cover "
        "the object.",
        figures.coil_maps(solved),
    )
    if calibration.further:
        page.section(
            "Sets of maps",
            f"{'Simultaneous slices overlap' if calibration.bands else 'Tissue wraps'}. Each set has an "
            "unknown where it is white, with the coils and the field of the place where its tissue is.",
            figures.map_sets(solved),
        )
    states = [each.part for each in solved.solution.residuals]
    for number, part in enumerate(states[:_MOST_STATES], 1):
        name = _if(states[1:], f", state {number} of {len(states)}")
        field = part.group.calibration.field
        fit = next((each for each in recording.fits.values() if each.field is field), None)
        _show_field(page, solved, name, field, fit)


def _show_field(page: Page, solved: Solved, state: str, field: Field | None, fit: FieldFit | None) -> None:
    if field is None:
        page.section(
            "Calibrated field", "The scan has no modulation: this is a plain parallel-imaging model."
        )
        return
    origin = (
        f"It comes from {fit.source}. The fit's residual is {fit.residual_over_noise:.2f} times the noise; "
        f"beyond that, {fit.residual:.1%} of the signal."
        if fit
        else "It was not fitted in this run, so it has no residual."
    )
    form = (
        f"The field is periodic. Here is its phase at eight times of a period of {field.period:.6g} samples."
        if field.sampled is None
        else f"The field is aperiodic: its cycles differ, and it has {len(field.sampled)} waveforms. Its "
        f"phase is shown at eight times of the middle cycle, of about {field.period:.3g} samples."
    )
    page.section(f"Calibrated field{state}", f"{form} {origin}", figures.field_maps(solved, field))
    page.section(
        f"The field in k-space, and its residual{state}",
        f"The median shift over the object through {'one period' if field.sampled is None else 'the readout'}"
        ", with a band that holds 90% of it; a linear field has no band. The residual beyond the noise "
        "should be low at every time.",
        figures.field_swing(solved.calibration, field, fit),
    )


def _show_compression(page: Page, solved: Solved, noise: Noise | None) -> None:
    compression = solved.compression
    values, n_kept = compression.singular_values, figures.n_kept_values(solved)
    group = (
        "Of the coils alone"
        if compression.joint is None
        else "Of the one group: all coils over a whole period"
        if compression.cycles.repeats
        else f"The mean of {compression.cycles.n_groups} groups, each {compression.cycles.period:g} samples"
    )
    page.section(
        "Singular values",
        f"{group}{_if(solved.solution.residuals[1:], ', in the first state')}. These are the square "
        "roots of the paper's F_g, so a cut at 0.1 here is at 0.01 in its figures. "
        f"Keeping {n_kept} holds {np.sum(values[:n_kept] ** 2) / np.sum(values**2):.1%} of the "
        f"plotted energy, and the data shrink {compression.factor:.1f}x.",
        figures.singular_values(solved),
    )
    page.section(
        "Virtual maps and their k-space kernels",
        f"Some of the {compression.n_maps} maps in the central y-x plane. Below each is the magnitude of its "
        "Fourier transform within 16 lines of the centre, ky downwards and kx across.",
        figures.virtual_maps(solved),
    )
    if noise is None:
        text = (
            "Not defined for irregular sampling or several states: the noise of compressed sensing depends "
            "on the image."
        )
        page.section("g-factor", text)
    else:
        maps = {"compressed": noise.compressed, "uncompressed": noise.uncompressed}
        page.section(
            "g-factor",
            "The exact noise amplification of plain least squares in the tissue, over a full scan without "
            "compression. The solver's damping or regularisation lowers it.",
            figures.gfactors(maps, solved.frame.encoded_fov_mm, 3),
        )
        measures = (np.nanmean, np.nanmedian, np.nanmax)
        rows = [(name, *(f"{measure(each):.2f}" for measure in measures)) for name, each in maps.items()]
        page.table(("g-factor", "Mean", "Median", "Largest"), rows)
    page.section(
        "Power and cardinal functions",
        "What one readout, at ky = kz = 0, tells of the k-space around it. The power function is the error "
        "of interpolating each point: 0 is measured, 1 is unknown. Its trough should span the gap between "
        "sampled lines. The cardinal function is the norm of the interpolation's weights: its noise. "
        "Compression narrows the trough where the noise is high.",
        figures.interpolation(solved),
    )


def _show_convergence(page: Page, solved: Solved) -> None:
    solution = solved.solution
    result = (
        f"The residual is {solution.convergence[-1]:.1%} of the data. Beyond what the noise accounts for, "
        f"{solution.misfit:.1%} of the signal is unexplained."
    )
    course = f"{solution.solver.upper()} ran {len(solution.convergence)} iterations."
    if solution.solver == "direct":
        course = "The direct solver is exact in one step."
    page.section("Convergence", f"{course} {result}", figures.convergence(solved))


def _show_timeline(page: Page, recording: Recording) -> None:
    last = recording.blocks[-1]
    end = max((stage.end - recording.origin for stage in recording.stages), default=0)
    page.section(
        "Timeline",
        f"By its time stamps the scan lasts {last.stamped[1]:.1f} s. Its readouts were fed in over "
        f"{last.read[1]:.1f} s, and the last finished stage ended {max(0, end - last.read[1]):.2f} s later. "
        "With --realtime they are fed in at the scanner's pace.",
        figures.timeline(recording),
    )
