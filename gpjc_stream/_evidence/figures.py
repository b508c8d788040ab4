"""The figures of a report."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpjc_stream._evidence.drawing import Tile, new_figure, phase_colours, plane_tiles, tile_sheet
from gpjc_stream._evidence.efficiency import Model, interpolation_maps
from gpjc_stream._evidence.recording import Recording
from gpjc_stream._files.export.stacks import Stack, display_window
from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.compress.virtual_maps import evaluate_maps
from gpjc_stream._maths.model.calibration import Field, SignalModel
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Real, grid_axes, positions
from gpjc_stream._scan.events import Solved
from gpjc_stream._scan.items import Vector

_MAP_SIZE = 64
_MOST_SLICES = 36
_BLOCK_COLOURS = {"noise": "0.6", "ACS": "tab:orange", "imaging": "tab:blue"}


def _central_plane() -> Axes:
    return grid_axes((1, _MAP_SIZE, _MAP_SIZE))


def _in_plane_aspect(solved: Solved) -> float:
    return solved.frame.encoded_fov_mm[1] / solved.frame.encoded_fov_mm[2]


def image(stacks: Sequence[Stack]) -> Figure:
    """For each frame, three planes of a volume or of a stack of slices; then some of the slices."""
    label, tiles, slices = stacks[0].series.label, [], []
    for stack in stacks:
        size_x, size_y, size_z = (stack.spacing_mm * stack.frames[0].shape[::-1]).tolist()
        aspect, has_echoes = float(stack.spacing_mm[1] / stack.spacing_mm[0]), len(stack.frames) > 1
        step = 1 + (len(stack.frames) * len(stack.frames[0]) - 1) // _MOST_SLICES
        for volume, sources in zip(stack.frames, stack.sources, strict=True):
            echo = f"echo {sources[0].head.contrast + 1}" * has_echoes
            volume = np.where(volume == 0, np.nan, volume) if label == "phase" else np.abs(volume)
            if stack.is_volume or len(volume) >= 8:
                tiles += plane_tiles(echo, volume, (size_z, size_y, size_x))
            for z in () if stack.is_volume else range(min(step, len(volume)) // 2, len(volume), step):
                slices.append(Tile(f"{echo} slice {sources[z].head.slice}".strip(), volume[z], aspect))
    tiles = tiles[:_MOST_SLICES] + slices[:: 1 + max(0, len(slices) - 1) // _MOST_SLICES]
    window = display_window(label, [frame for stack in stacks for frame in stack.frames])
    scale = ("twilight", "rad" if window[0] < 0 else "phase") if label == "phase" else ("gray", None)
    return tile_sheet(tiles, 3 if len(tiles) <= 9 else 6, window, *scale)


def sampling(states: Sequence[Integers], matrix: tuple[int, int, int]) -> Figure:
    """Each state's ``(line, 2)`` in a colour, or in white if there is one."""
    mask = np.zeros((*matrix[:2], 3))
    for index, k in enumerate(states):
        mask[tuple((k + np.array(matrix[:2]) // 2).T)] = to_rgb(f"C{index}" if states[1:] else "w")
    n_z, n_y, _ = mask.shape
    figure, (panel,) = new_figure(1.3 if n_z == 1 else 4.5)
    panel.imshow(mask, interpolation="nearest", origin="lower", extent=(*_edges(n_y), *_edges(n_z)))
    if n_z == 1:
        panel.set(xlabel="ky (lines)", yticks=[], aspect="auto")
    else:
        panel.set(xlabel="ky (lines)", ylabel="kz (lines)")
    return figure


def misfit(solved: Solved) -> Figure:
    """The residual along ky, over k-space and in the image, with the states together."""
    residuals, encoding = solved.solution.residuals, solved.calibration.encoding
    figure, (by_line, in_k, in_image) = new_figure(3.6, 3)
    for index, each in enumerate(residuals):
        ky, n_cells = each.by_ky(np.ones_like(each.power))
        for cells, style, label in ((each.power, ".-", "residual"), (each.allowed, ":", "healthy level")):
            level = each.by_ky(cells)[1] / n_cells / each.noise
            by_line.semilogy(ky, level, style, color=f"C{index}", label=None if index else label)
    by_line.set(xlabel="ky (lines)", title="power over the noise", ylim=(0.5, max(10, by_line.get_ylim()[1])))
    by_line.legend()

    rows = np.unique(solved.k[:, 1])
    times = residuals[0].times
    worst = np.zeros((len(rows), len(times)))
    for each in residuals:
        columns = np.abs(each.times - times[:, None]).argmin(1)
        judged = (each.power / each.allowed)[:, columns]
        np.maximum.at(worst, np.searchsorted(rows, each.part.k[:, 1]), judged)
    scale = LogNorm(1, max(30, worst.max()), clip=True)
    shown = in_k.pcolormesh(encoding.kx(times), rows, worst, norm=scale, cmap="magma", shading="nearest")
    in_k.set(xlabel="kx", ylabel="ky", title="k-space: power over a healthy scan's")
    figure.colorbar(shown, ax=in_k)

    n_z, n_y, n_x = encoding.matrix
    axes = grid_axes((min(n_z, 12), min(n_y, 128), min(n_x, 128)))
    power = np.mean([each.image(axes) for each in residuals], axis=0).max(0)
    aspect = _in_plane_aspect(solved) * power.shape[1] / power.shape[0]
    picture = in_image.imshow(np.sqrt(power), "magma", vmin=0, vmax=max(5, power.max() ** 0.5), aspect=aspect)
    in_image.contour(solved.calibration.support(axes).any((0, 1)), [0.5], colors="c", linewidths=0.6)
    in_image.set(xticks=[], yticks=[], xlabel="x", ylabel="y", title="image: size over the noise")
    figure.colorbar(picture, ax=in_image)
    return figure


def map_sets(solved: Solved) -> Figure:
    """Where each set of maps has unknowns."""
    calibration, fov_mm = solved.calibration, solved.frame.encoded_fov_mm
    support = calibration.support(grid_axes(tuple(min(n, _MAP_SIZE) for n in calibration.encoding.matrix)))
    tiles = []
    for map_set, mask in zip(calibration.map_sets, support, strict=True):
        beyond = " and ".join(name for name, far in zip("zy", map_set.beyond, strict=True) if far)
        tiles += plane_tiles(f"beyond {beyond}" if beyond else "within", mask.astype(float), fov_mm)
    return tile_sheet(tiles, 6)


def _edges(n: int) -> tuple[float, float]:
    return -(n // 2) - 0.5, n - n // 2 - 0.5


def coil_maps(solved: Solved) -> Figure:
    coils = solved.calibration.coils
    maps = (coils.at(_central_plane()) * coils.support(_central_plane()))[:64, 0]
    aspect = _in_plane_aspect(solved)
    return tile_sheet([Tile(str(n), phase_colours(each), aspect) for n, each in enumerate(maps)], 8)


def field_maps(solved: Solved, field: Field) -> Figure:
    """The phase at eight times of a period, in the y-x plane and for a volume in the z-y plane."""
    times, across = np.arange(8) * field.period / 8, positions(_MAP_SIZE)
    times = times if field.sampled is None else times + (field.sampled.shape[1] - field.period) / 2
    fov_z, fov_y, _ = solved.frame.encoded_fov_mm
    views = [("y-x", _central_plane(), _in_plane_aspect(solved))]
    if solved.calibration.encoding.matrix[0] > 1:
        views.append(("z-y", (across[::-1], across, np.zeros(1)), fov_z / fov_y))
    tiles = []
    for name, axes, aspect in views:
        phase = np.where(solved.calibration.coils.support(axes), field.phase(times, axes), np.nan)
        tiles += [Tile(f"{name}, {n}/8", np.squeeze(each), aspect) for n, each in enumerate(phase)]
    peak = max(float(np.nanmax(np.abs(tile.values), initial=1e-3)) for tile in tiles)
    return tile_sheet(tiles, 8, (-peak, peak), "RdBu_r", "rad")


def field_swing(model: SignalModel, field: Field, fit: FieldFit | None) -> Figure:
    """How far the field moves each voxel in k-space through a period or the readout, and how well it fits."""
    span = field.period if field.sampled is None else field.sampled.shape[1] - 1
    times, step = np.linspace(0, span, min(1000, round(64 * span / field.period) + 1)), 1e-2
    axes = grid_axes(tuple(min(n, 16) for n in model.encoding.matrix))
    support = model.coils.support(axes)
    figure, (panel, *others) = new_figure(2.8, 2 if fit else 1)
    if fit is not None:
        others[0].plot(fit.times, 100 * fit.residual_by_time, "k.")
        top = max(1, 150 * fit.residual_by_time.max(initial=0))
        others[0].set(xlabel="ADC samples", ylabel="residual (%)", xlim=(0, span), ylim=(0, top))
    for index, name in enumerate(("kz", "ky", "kx")):
        if len(axes[index]) > 1 and support.any():
            z, y, x = (axis + step * (which == index) for which, axis in enumerate(axes))
            lines = (field.phase(times, (z, y, x)) - field.phase(times, axes))[:, support] / (
                2 * np.pi * step
            )
            low, middle, high = np.percentile(lines, (5, 50, 95), axis=1)
            panel.plot(times, middle, color=f"C{index}", label=name)
            panel.fill_between(times, low, high, color=f"C{index}", alpha=0.2, linewidth=0)
    panel.set(xlabel="ADC samples", ylabel="shift (lines)", xlim=(0, span))
    panel.legend()
    return figure


def singular_values(solved: Solved) -> Figure:
    values, n_kept = solved.compression.singular_values, n_kept_values(solved)
    figure, (panel,) = new_figure(3.2)
    rank = np.arange(1, len(values) + 1)
    for label, part in (("kept", slice(n_kept)), ("dropped", slice(n_kept, None))):
        if len(rank[part]):
            panel.semilogy(rank[part], np.maximum(values[part], 1e-6), ".-", label=label)
    if n_kept < len(values):
        panel.axvline(n_kept + 0.5, color="black", linestyle="--", label=f"cut after {n_kept}")
    panel.set(xlabel="component", ylabel="root of F_g, over the first")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right upper")
    return figure


def n_kept_values(solved: Solved) -> int:
    """How many of the singular values are kept. Without a joint step they are those of the coils."""
    compression = solved.compression
    return len(compression.coil_basis) if compression.joint is None else compression.n_maps


def virtual_maps(solved: Solved) -> Figure:
    """Eight maps from the first to the last, above their k-space kernels."""
    maps = evaluate_maps(solved.calibration, solved.compression, _central_plane())[:, 0]
    picked = np.unique(np.rint(np.linspace(0, 1, 8) ** 2 * (len(maps) - 1)).astype(int))
    picked = picked if len(maps) > 8 else np.arange(len(maps))
    tiles = [Tile(f"map {n + 1}", phase_colours(maps[n]), _in_plane_aspect(solved)) for n in picked]
    return tile_sheet(tiles + [Tile(f"kernel {n + 1}", _kernel(maps[n])) for n in picked], len(picked))


def _kernel(plane: Complex) -> Real:
    centre = slice(_MAP_SIZE // 4, -_MAP_SIZE // 4 + 1)
    kernel = np.abs(np.fft.fftshift(np.fft.ifft2(plane)))[centre, centre]
    return np.asarray(kernel / (kernel.max() or 1))


def gfactors(maps: Mapping[str, Real], fov_mm: Vector, n_columns: int) -> Figure:
    """g-factor maps by their titles, on one scale."""
    tiles = [tile for title, each in maps.items() for tile in plane_tiles(title, each, fov_mm)]
    tops = [float(np.nanpercentile(each, 99)) for each in maps.values()]
    return tile_sheet(tiles, n_columns, (1, max(1.1, min(max(tops), 2 * min(tops)))), "viridis", "g-factor")


def interpolation(solved: Solved) -> Figure:
    """The power and cardinal functions; for a slice, also those without compression."""
    model = Model(solved.calibration, solved.compression)
    is_volume = solved.calibration.encoding.matrix[0] > 1
    grid = model.grid(40 if is_volume else 64, 24)
    kz, ky, kx = (np.arange(n) - n // 2 for n in (min(n, 40) for n in grid.shape))
    views = [("compressed", model, "kx", kx)]
    views.append(
        ("compressed", model, "kz", kz)
        if is_volume
        else ("uncompressed", Model(model.calibration, None), "kx", kx)
    )
    figure, places = new_figure(6.4, 3, 2)
    for column, (title, which, name, across) in enumerate(views):
        k = np.zeros((len(ky), len(across), 3))
        k[..., 1], k[..., 0 if name == "kz" else 2] = ky[:, None], across
        maps = interpolation_maps(which, grid, k.reshape(-1, 3))
        for row, (label, flat) in enumerate(zip(("power function", "cardinal function"), maps, strict=True)):
            values, panel, profile = flat.reshape(k.shape[:2]), places[3 * row + column], places[3 * row + 2]
            extent = (*_edges(len(across)), *_edges(len(ky)))
            top = None if row else 1
            shown = panel.imshow(
                values, "magma", vmin=0, vmax=top, origin="lower", extent=extent, aspect="auto"
            )
            panel.set(title=f"{label}, {title}", xlabel=name, ylabel="ky")
            figure.colorbar(shown, ax=panel)
            if name == "kx":
                profile.plot(ky, values.mean(axis=1))
            else:
                profile.plot(kz, values[len(ky) // 2])
            profile.set(title=f"{label}, profile", xlabel="ky or kz" if is_volume else "ky")
    cardinals = [places[3].images[0], places[4].images[0]]
    highest = max(each.get_clim()[1] for each in cardinals)
    for each in cardinals:
        each.set_clim(0, highest)
    places[2].legend(
        ["ky, mean over kx", "kz, at ky = kx = 0"] if is_volume else [view[0] for view in views], fontsize=9
    )
    return figure


def convergence(solved: Solved) -> Figure:
    history = solved.solution.convergence
    figure, (panel,) = new_figure(2.8)
    panel.semilogy(np.arange(len(history) + 1), np.maximum([1, *history], 1e-6), ".-")
    panel.set(xlabel="iteration", ylabel="residual over data")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def timeline(recording: Recording) -> Figure:
    names = list(dict.fromkeys(stage.name for stage in sorted(recording.stages, key=lambda each: each.start)))
    figure, (panel,) = new_figure(1.4 + 0.3 * len(names))
    for kind, colour in _BLOCK_COLOURS.items():
        if blocks := [block for block in recording.blocks if block.kind == kind]:
            for row, spans in enumerate(([each.stamped for each in blocks], [each.read for each in blocks])):
                bars = [(start, end - start) for start, end in spans]
                panel.broken_barh(bars, (row - 0.35, 0.7), color=colour, label=None if row else kind)
    for row, name in enumerate(names, 2):
        stages = [stage for stage in recording.stages if stage.name == name]
        bars = [(stage.start - recording.origin, stage.end - stage.start) for stage in stages]
        panel.broken_barh(bars, (row - 0.35, 0.7), color="tab:green")
    panel.set_yticks(range(len(names) + 2), ["scanner's time stamps", "readouts fed in", *names])
    panel.set(xlabel="seconds from the first readout", xlim=(0, None), ylim=(len(names) + 1.6, -0.6))
    figure.legend(loc="outside right upper")
    return figure
