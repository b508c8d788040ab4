"""A simulated scan: its readouts, and the truth behind them."""

import math
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Lines, Mask, Real, grid_axes
from gpjc_stream._mrd.flags import ACS, LAST_IN_MEASUREMENT, NOISE
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._simulation import masks, mrd
from gpjc_stream._simulation.fields import PhaseFunction, modulation
from gpjc_stream._simulation.phantom import receive_coils
from gpjc_stream._simulation.protocol import STACK, Protocol
from gpjc_stream._simulation.signal import band_limit, sum_signal
from gpjc_stream._simulation.subject import Subject, View, decay, head_positions, magnetisation, object_axes

_NOISE_LINES = 16
_LINES_PER_HEARTBEAT = 6.3


class SimulatedScan:
    """A subject in a coil array, and the blocks of a dual-ACS scan of it, each made when first used.

    phases: the modulation in each state, or None. ``phase`` is the first.
    truth: ``(z, y, x)`` root sum of squares of a noise-free, full, unmodulated scan's whitened channels.
        It shows the first echo, wrapped if the head wraps, in the pose of most of the imaging lines.
    head: ``(z, y, x)``, where errors are measured.
    covariance: ``(coil, coil)`` of the noise in one sample.
    """

    def __init__(
        self,
        protocol: Protocol,
        phases: list[PhaseFunction | None],
        subject: Subject | None,
        height: float = 0,
    ) -> None:
        self.protocol, self.encoding, self.phases, self.phase = protocol, protocol.encoding, phases, phases[0]
        self._axes = axes = object_axes(protocol, height)
        self._density = lru_cache(1)(lambda view: magnetisation(protocol, subject, view, axes))
        self._view = View(moved=any(protocol.motion) and protocol.motion_at <= 0.5)
        ideal = band_limit(self._coil_images(self._view), self._axes, protocol.matrix)
        plain = np.abs(band_limit(self._density(self._view), self._axes, protocol.matrix))
        self.head: Mask = plain > 0.08 * plain.max()

        rng, n_coils = self._random("covariance"), protocol.n_coils
        coupling = np.eye(n_coils) + 0.3 / math.sqrt(n_coils) * _unit_noise(rng, (n_coils, n_coils))
        coupling *= np.exp(0.1 * rng.standard_normal((n_coils, 1)))
        whitened = np.tensordot(np.linalg.inv(coupling).astype("c8"), ideal, 1)
        self.truth: Real = np.linalg.norm(whitened, axis=0)
        self._truth_unwhitened: Real = np.linalg.norm(ideal, axis=0)
        self._noise_level = self.truth[self.head].mean() / protocol.snr
        z, y, x = grid_axes(protocol.matrix)
        self._decay = decay(*head_positions(protocol, (z + height, y, x), self._view.moved))
        noise_gain = math.sqrt(math.prod(protocol.matrix) / protocol.oversampling)
        self._colouring = (coupling * self._noise_level / noise_gain).astype("c8")
        self.covariance: Complex = self._colouring @ self._colouring.conj().T

    def coil_maps(self, shape: tuple[int, ...] | None = None) -> Complex:
        """The true ``(coil, z, y, x)`` sensitivities, not whitened, on the matrix or another grid."""
        return self._maps_at(grid_axes(shape or self.protocol.matrix))

    def signal(self, k: Integers, phase: PhaseFunction | None, view: View | None = None) -> Lines:
        """Noise-free readouts at any ``(line, 2)`` values of ``(kz, ky)``, under any phase."""
        delay = self.protocol.readout_delay * (-1.0) ** (self.protocol.bipolar * (view or self._view).echo)
        kx = self.encoding.kx(np.arange(self.encoding.n_samples) - delay)
        return Lines(k, sum_signal(self._coil_images(view or self._view), self._axes, kx, k, phase))

    def acquire(self, k: Integers, phase: PhaseFunction | None, draw: int | str = 0) -> Lines:
        """``signal`` with noise. Each value of ``draw`` gives other noise."""
        lines = self.signal(k, phase)
        self._add_noise(lines.data, draw)
        return lines

    @cached_property
    def noise(self) -> Complex:
        """The ``(line, coil, sample)`` noise scan."""
        shape = (_NOISE_LINES, self.protocol.n_coils, self.encoding.n_samples)
        return self._add_noise(np.zeros(shape, np.complex64), "noise")

    @cached_property
    def standard_acs(self) -> Lines:
        """The centre of k-space with the modulation off, in the first echo."""
        return self.standard_series.echoes[0]

    @cached_property
    def modulated_acs(self) -> Lines:
        """The same lines with the modulation on, in the first echo and state."""
        return Lines(self._acs_k, self.modulated_series.echoes[0].data[: len(self._acs_k)])

    @cached_property
    def imaging(self) -> Lines:
        """The undersampled, modulated lines of the first echo."""
        return self.imaging_series.echoes[0]

    @cached_property
    def standard_series(self) -> mrd.LineSeries:
        """The standard ACS in all echoes."""
        return self._series("standard", self._acs_k, np.zeros(len(self._acs_k), int), [None], False)

    @cached_property
    def modulated_series(self) -> mrd.LineSeries:
        """The modulated ACS in all echoes, state after state."""
        n_states, moved = self.protocol.n_states, self.protocol.motion_at < 0
        states = np.repeat(np.arange(n_states), len(self._acs_k))
        return self._series("modulated", np.tile(self._acs_k, (n_states, 1)), states, self.phases, moved)

    @cached_property
    def imaging_series(self) -> mrd.LineSeries:
        """The imaging lines in all echoes."""
        protocol, shape = self.protocol, self.protocol.matrix[:2]
        step_z, step_y = protocol.acceleration if shape[0] > 1 else (1, protocol.acceleration[1])
        if protocol.sampling == "poisson":
            mask = masks.poisson_disc(shape, step_z * step_y, self._random("mask"))
        else:
            shift = protocol.caipi_shift if protocol.sampling == "caipi" else 0
            mask = masks.lattice(shape, int(step_z), int(step_y), shift)
        k = masks.lines_of(mask | masks.central_block(shape, protocol.full_centre))
        states = np.arange(len(k)) % protocol.n_states
        moved = np.arange(len(k)) >= protocol.motion_at * len(k)
        phases = [_scaled(phase, 1 + protocol.drift) for phase in self.phases]
        series = self._series("imaging", k, states, phases, moved)
        if protocol.spikes:
            self._add_spikes(series.echoes[0].data)
        return series

    def error(self, image: NDArray[Any]) -> float:
        """The relative error of an image's magnitude within the head, at the scale that fits best.

        Channels may be combined before or after whitening, so the nearer of the two truths counts.
        """
        found = np.abs(image).reshape(self.head.shape)[self.head].astype(float)
        truths = (each[self.head].astype(float) for each in (self.truth, self._truth_unwhitened))
        return min(scaled_error(found, truth) for truth in truths)

    def score(self, echoes: NDArray[Any]) -> tuple[float, float]:
        """The relative error of ``(echo, z, y, x)`` magnitudes, and the worst echo's of phase, in radians.

        No scale is fitted: the noise is the unit. Phase counts against the first echo, as in a field map.
        """
        found = echoes.reshape(-1, *self.head.shape)[:, self.head]
        first = self.truth[self.head] / self._noise_level
        wanted = first * np.vander(self._decay[self.head], len(found), increasing=True).T
        turns = np.angle(found * (found[0] * wanted).conj()) ** 2
        magnitude = np.linalg.norm(np.abs(found) - np.abs(wanted)) / np.linalg.norm(wanted)
        return float(magnitude), math.sqrt(np.average(turns, 1, first**2).max())

    def header_xml(self, **counts: int) -> str:
        """The MRD header. ``counts`` adds encoding limits, as in ``slice=3, contrast=2``."""
        echoes = {"contrast": self.protocol.n_echoes} if self.protocol.n_echoes > 1 else {}
        return mrd.header_xml(self.protocol, {**echoes, **counts})

    def readouts(self, **fields: Any) -> list[Readout]:
        """Noise, the standard ACS, the modulated ACS if there is one, and the imaging lines.

        fields: counters and other header fields for all of them, as in ``slice=1, position=(0, 0, 5)``.
        """
        blocks = [self.standard_series] + ([self.modulated_series] if self.has_modulated_acs else [])
        return mrd.scan_readouts(self.protocol, self.noise, blocks, self.imaging_series, fields)

    @property
    def has_modulated_acs(self) -> bool:
        """Whether `readouts` includes it."""
        return self.phase is not None and self.protocol.modulated_acs

    def save(self, path: Path, overwrite: bool = False) -> None:
        """Write the scan, and its truth beside it."""
        from gpjc_stream._files.atomic import atomic_output
        from gpjc_stream._files.scans import write_scan

        with atomic_output(check_paths(path, overwrite), overwrite) as draft:
            np.savez_compressed(draft, version=1, image=self.truth, head=self.head)
            write_scan(path, self.header_xml(), self.readouts(), overwrite)

    @cached_property
    def _acs_k(self) -> Integers:
        return masks.lines_of(masks.central_block(self.protocol.matrix[:2], self.protocol.acs))

    @cached_property
    def _maps(self) -> Complex:
        return self._maps_at(self._axes)

    def _stack_truths(self, slices: list["SimulatedScan"]) -> None:
        for name in ("truth", "_truth_unwhitened", "head", "_decay"):
            setattr(self, name, np.concatenate([getattr(each, name) for each in slices]))

    def _maps_at(self, axes: Axes) -> Complex:
        z, y, x = head_positions(self.protocol, axes)
        is_stack = self.protocol.n_slices > 1
        return receive_coils(z, y, x, self.protocol.n_coils, self._random("coils"), is_stack)

    def _coil_images(self, view: View) -> Complex:
        return np.asarray(self._maps * self._density(view))

    def _series(
        self, name: str, k: Integers, states: Integers, phases: list[PhaseFunction | None], moved: Mask | bool
    ) -> mrd.LineSeries:
        """Acquire lines, each in its own state and pose. Those that share both are summed together."""
        protocol, n_samples = self.protocol, self.encoding.n_samples
        kinds = 2 * states + (moved & any(protocol.motion))
        steps = self._random(f"heart {name}").normal(1, 0.25, (len(k), 1, 1))
        beat = (protocol.pulsation or 0) * np.exp(2j * np.pi * steps.cumsum(0) / _LINES_PER_HEARTBEAT)
        echoes = []
        for echo in range(protocol.n_echoes):
            backwards = protocol.bipolar and echo % 2
            data = np.empty((len(k), protocol.n_coils, n_samples), np.complex64)
            for kind in np.unique(kinds).tolist():
                some, phase = kinds == kind, phases[kind // 2]
                phase = _reversed(phase, n_samples) if backwards else phase
                view = View(bool(kind % 2), protocol.other_contrast and name != "imaging", echo)
                data[some] = self.signal(k[some], phase, view).data
                if protocol.pulsation:
                    pulsating = self.signal(k[some], phase, view._replace(only_vessels=True))
                    data[some] += beat[some] * pulsating.data
            in_time = data[..., ::-1].copy() if backwards else data
            echoes.append(Lines(k, self._add_noise(in_time, f"{name} {echo}" if echo else name)))
        return mrd.LineSeries(echoes, states)

    def _add_spikes(self, data: Complex) -> None:
        rng, height = self._random("spikes"), self.protocol.spike_height * np.abs(data).max()
        for _ in range(self.protocol.spikes):
            line, first = rng.integers((len(data), data.shape[2]))
            burst = data[line, :, first : first + rng.integers(1, 4)]
            course = np.exp(2j * np.pi * rng.random(burst.shape[1]))
            burst += height * _unit_noise(rng, (len(burst), 1)) * course

    def _random(self, purpose: int | str) -> np.random.Generator:
        return np.random.default_rng([self.protocol.seed, *str(purpose).encode()])

    def _add_noise(self, data: Complex, draw: int | str) -> Complex:
        rng = self._random(draw)
        for line in data:
            line += self._colouring @ _unit_noise(rng, line.shape)
        return data


class SimulatedStack(SimulatedScan):
    """Slices through the head, with their truths along z. Its arrays are those of the central plane alone."""

    def __init__(
        self, protocol: Protocol, phases: list[PhaseFunction | None], subject: Subject | None
    ) -> None:
        super().__init__(protocol, phases, subject)
        self._heights = STACK * ((np.arange(protocol.n_slices) + 0.5) / protocol.n_slices - 0.5)
        self._slices = [SimulatedScan(protocol, phases, subject, height) for height in self._heights.tolist()]
        self._stack_truths(self._slices)
        for each in self._slices:
            each._colouring *= 0  # the noise is added to their sum

    def header_xml(self, **counts: int) -> str:
        return super().header_xml(**{"slice": len(self._slices), **counts})

    def readouts(self, **fields: Any) -> list[Readout]:
        """Each line of all slices in turn. Simultaneous ones have the lowest one's counter and position."""
        protocol, (_, n_y, n_x) = self.protocol, self.protocol.matrix
        mm = self._heights * (protocol.fov_mm[1] if protocol.fov_mm else 220 * n_y / n_x)
        apart = [s.readouts(**fields, slice=n, position=(0, 0, mm[n])) for n, s in enumerate(self._slices)]
        readouts: list[Readout] = []
        for lines in zip(*apart, strict=True):
            flags, ky = lines[0].head.flags, lines[0].head.idx.kspace_encode_step_1 - n_y // 2
            turn = np.exp(2j * np.pi * protocol.shift * ky / protocol.acceleration[1])
            n_lines = 1 if flags & NOISE else len(lines) if flags & ACS else len(lines) // protocol.multiband
            for n, line in enumerate(lines[:n_lines]):
                bands = np.array([each.data * turn**b for b, each in enumerate(lines[n::n_lines])], "c8")
                line.head.flags &= ~(LAST_IN_MEASUREMENT * (n < n_lines - 1))
                line.head.scan_counter = len(readouts)
                readouts.append(Readout(line.head, self._add_noise(bands.sum(0)[None], len(readouts))[0]))
        return readouts


def simulate(
    protocol: Protocol | None = None, phase: PhaseFunction | None = None, subject: Subject | None = None
) -> SimulatedScan:
    """Simulate a scan. ``phase`` replaces the protocol's field, and ``subject`` the head."""
    protocol = protocol or Protocol()
    phases = [phase or modulation(protocol, state) for state in range(protocol.n_states)]
    return (SimulatedStack if protocol.n_slices > 1 else SimulatedScan)(protocol, phases, subject)


def check_paths(path: Path, overwrite: bool) -> Path:
    """Check that a scan and its truth can be written, and return the truth's path."""
    from gpjc_stream._files.atomic import check_output
    from gpjc_stream._files.scans import STREAM_SUFFIXES

    if path.suffix.lower() not in (".h5", ".hdf5", *STREAM_SUFFIXES):
        raise GpjcError(f"cannot tell the format of {path}: use .h5, or .mrd for an MRD stream")
    truth_path = path.with_suffix(".truth.npz")
    for each in (path, truth_path):
        check_output(each, overwrite)
    return truth_path


def check_memory(protocol: Protocol, n_samples: float) -> None:
    """Refuse a scan that holds more samples of each coil than there is room for beside its subject."""
    n_bytes = 8 * protocol.n_coils * (4 * math.prod(map(len, object_axes(protocol))) + n_samples)
    if n_bytes > (free := psutil.virtual_memory().available):
        raise GpjcError(
            f"this scan needs about {n_bytes / 1e9:.0f} GB of memory and {free / 1e9:.0f} are free; "
            "lower --matrix or --coils"
        )


def scaled_error(found: Real, truth: Real) -> float:
    """``|a found - truth| / |truth|`` for the best ``a``."""
    power = float(np.vdot(found, found))
    scale = float(np.vdot(found, truth)) / power if power else 0.0
    return float(np.linalg.norm(scale * found - truth) / np.linalg.norm(truth))


def _scaled(phase: PhaseFunction | None, gain: float) -> PhaseFunction | None:
    return phase if phase is None or gain == 1 else lambda t, z, y, x: gain * phase(t, z, y, x)


def _reversed(phase: PhaseFunction | None, n_samples: int) -> PhaseFunction | None:
    """The phase as a backward readout meets it, in the order of rising kx."""
    return None if phase is None else lambda t, z, y, x: phase(n_samples - 1 - t, z, y, x)


def _unit_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    pairs = rng.standard_normal((*shape, 2), np.float32) * np.float32(math.sqrt(0.5))
    return pairs.view(np.complex64)[..., 0]
