"""Writes small Pulseq and twix files, for the tests and for the fuzzer's seeds."""

import hashlib
import struct
from dataclasses import dataclass, field

import numpy as np

DWELL_US, RAMP_US, FOV_M = 10, 100, (0.2, 0.16, 0.1)
"""The field of view is along the readout, the lines and the partitions."""
END, SYNC, LAST, REFERENCE, REFLECT, NOISE = 1 << 0, 1 << 5, 1 << 11, 1 << 22, 1 << 24, 1 << 25


@dataclass
class Shot:
    """An excitation. waves: their swing along lines and partitions, in lines."""

    line: float
    partition: float = 0
    waves: tuple = (0, 0)
    labels: dict = field(default_factory=dict)
    slice_mm: float = 0
    phase: float = 0


@dataclass
class Played:
    """A readout. k: ``(3, sample)`` in cycles per metre along the readout, the lines and the partitions.

    receiver: the phase by which the scanner turns each sample back.
    """

    shot: Shot
    echo: int
    k: np.ndarray
    receiver: np.ndarray


def write_seq(
    shots,
    n_x=16,
    oversampling=2,
    *,
    cycles=4,
    echoes=(1,),
    blip=0,
    axes=(0, 1, 2),
    minor=5,
    pieces=1,
    spin_echo=False,
    fov_m=FOV_M,
    definitions=None,
    shift_m=(0, 0, 0),
):
    """The text of a gradient-echo sequence, and its readouts by the design's own arithmetic.

    echoes: their polarities. axes: the sequence's, for the readout, the lines and the partitions.
    pieces: the ADC events of each readout. blip: the lines from each echo to the next.
    shift_m: moves the field of view through the ADC's frequency, phase and phase shape; needs one piece.
    """
    n, fov = n_x * oversampling, np.array(fov_m)
    tables = {name: {} for name in ("RF", "GRAD", "ADC", "SHAPES", "EXTENSIONS", "LABELSET", "DELAYS")}
    blocks, played = [], []

    def key(table, *row):
        return tables[table].setdefault(row, len(tables[table]) + 1)

    def shape(values):
        steps, words = np.round(np.diff(values, prepend=0), 9).tolist(), []
        while steps:
            run = next((at for at, step in enumerate(steps) if step != steps[0]), len(steps))
            words, steps = words + ([steps[0]] * 2 + [run - 2] if run > 1 else steps[:1]), steps[run:]
        return key("SHAPES", len(values), *(words if minor < 4 or len(words) < len(values) else values))

    def trapezoid(area):
        return key("GRAD", "trap", area / 500e-6, RAMP_US, 400, RAMP_US, 0) if area else 0

    def arbitrary(values, delay_us):
        peak = np.abs(values).max()
        middle = [[], [0], [0]][minor - 3]
        ends = [0, 0] * (minor == 5)
        return (
            key("GRAD", "shape", peak, *ends, shape((values / peak).tolist()), *middle, delay_us)
            if peak
            else 0
        )

    def pulse(flip_deg, offset_hz, use, phase=0):
        phase -= 2 * np.pi * offset_hz * 100e-6
        form = [flip_deg / 360 / 200e-6, shape([1.0] * 200), shape([0.0] * 200)]
        timing = {3: [200], 4: [0, 200], 5: [0, 100, 200, 0, 0]}[minor]
        return key("RF", *form, *timing, offset_hz, phase, *[use] * (minor == 5))

    def block(duration_us, gradients=(0, 0, 0), rf=0, adc=0, labels=()):
        extension = 0
        for name, value in labels:
            extension = key("EXTENSIONS", 1, key("LABELSET", value, name), extension)
        length = duration_us // 10 if minor > 3 else key("DELAYS", duration_us)
        blocks.append([length, rf, *np.array(gradients)[np.argsort(axes)], adc, extension])

    step, turn = 1 / (oversampling * fov[0]), 2 * np.pi * cycles / n
    edges, centres = np.arange(n + 1), np.arange(n) + 0.5
    for shot in shots:
        select = 100.0
        rf = pulse(20, select / 500e-6 * shot.slice_mm / 1e3, "e", shot.phase)
        block(600, (0, 0, trapezoid(select)), rf, labels=shot.labels.items())
        now = np.array([0, 0, select / 2])
        if spin_echo:
            block(600, [trapezoid(area) for area in (30, 20, 10)])
            block(600, rf=pulse(180, 0, "r"))
            now = -(now + np.array([30, 20, 10]))
        swing = np.array(shot.waves)[:, None] / fov[1:, None]
        wave = swing * np.array([1 - np.cos(turn * edges), np.sin(turn * edges)])
        for echo, sign in enumerate(echoes):
            start = np.array(
                [-sign * step * n / 2, (shot.line + echo * blip) / fov[1], shot.partition / fov[2]]
            )
            ramp = np.array([sign * step * RAMP_US / DWELL_US / 2, 0, 0])
            block(600, [trapezoid(round(area, 6)) for area in start - ramp - now])
            flat = np.full(n, sign * step)
            read = np.concatenate([flat[:10] * centres[:10] / 10, flat, flat[:10] * centres[9::-1] / 10])
            waves = np.pad(np.diff(wave), ((0, 0), (10, 10)))
            bounds = [0, *range(10 + n // pieces, n + 10, n // pieces), n + 20]
            course = np.vstack([sign * step * centres, (wave[:, 1:] + wave[:, :-1]) / 2])
            turns = np.dot(shift_m, start[:, None] + course)
            rate = np.gradient(turns)[n // 2]
            linear = turns[n // 2] + rate * (centres - centres[n // 2])
            phase = 2 * np.pi * (linear[0] - rate / 2) + shot.phase * (-1 if spin_echo else 1)
            tuning = [rate / DWELL_US * 1e6, phase]
            if minor == 5:
                rest = 2 * np.pi * (turns - linear)
                tuning = [0, 0, *tuning, shape(rest.tolist()) if np.ptp(rest) > 1e-6 else 0]
            for piece in range(pieces):
                part = slice(*bounds[piece : piece + 2])
                gradients = [arbitrary(each[part] / (DWELL_US * 1e-6), 0) for each in (read, *waves)]
                timing = [n // pieces, DWELL_US * 1000, 0 if piece else RAMP_US]
                adc = key("ADC", *timing, *tuning)
                block((part.stop - part.start) * DWELL_US, gradients, adc=adc)
            played.append(Played(shot, echo * (not blip), start[:, None] + course, 2 * np.pi * linear))
            now = start + ramp + np.array([sign * step * n, *wave[:, -1]])
        block(1000)

    def rows(table):
        return [" ".join(map(str, [key, *row])) for row, key in tables[table].items()]

    stated = {"FOV": " ".join(map(str, fov[np.argsort(axes)])), **(definitions or {})}
    lines = [
        "# Pulseq sequence file",
        "[VERSION]",
        "major 1",
        f"minor {minor}",
        "revision 0",
        "",
        "[DEFINITIONS]",
    ]
    lines += [f"{name} {value}" for name, value in stated.items() if value]
    lines += ["", "[BLOCKS]", *(" ".join(map(str, [key, *row])) for key, row in enumerate(blocks, 1))]
    for title, kind in (("GRADIENTS", " shape"), ("TRAP", " trap")):
        lines += ["", f"[{title}]", *(row.replace(kind, "") for row in rows("GRAD") if kind in row)]
    for title in ("RF", "ADC", "DELAYS", "EXTENSIONS"):
        lines += ["", f"[{title}]", *rows(title)] * bool(tables[title])
    lines += ["", "extension LABELSET 1", *rows("LABELSET"), "", "[SHAPES]"]
    for (n_samples, *values), number in tables["SHAPES"].items():
        lines += ["", f"shape_id {number}", f"num_samples {n_samples}", *map(str, values)]
    text = "\n".join(lines) + "\n"
    return f"{text}\n[SIGNATURE]\nType md5\nHash {hashlib.md5(text.encode()).hexdigest()}\n", played


def packet(data, mask=0, counters=(), centers=(0, 0), channels=None, old=False, position=(0, 0, 0), table=0):
    """A readout of ``(coil, sample)`` data. counters: line, average, slice, partition and so on. old: VB."""
    n_coils, n_samples = data.shape
    middle = struct.pack(
        "<QHH14H4xH10x2H", mask, n_samples, n_coils, *[*counters, *[0] * 14][:14], n_samples // 2, *centers
    )
    place = struct.pack("<7f", *position, 0.5**0.5, 0, 0, 0.5**0.5)
    rows = zip(channels or range(n_coils), np.asarray(data, "<c8"), strict=True)
    if old:
        return b"".join(
            bytes(20) + middle + bytes(16) + place + struct.pack("<2H", n, table) + row.tobytes()
            for n, row in rows
        )
    return (
        struct.pack("<32xi4x", table)
        + middle
        + place
        + bytes(64)
        + b"".join(struct.pack("<24xH6x", n) + row.tobytes() for n, row in rows)
    )


def service_packet(mask, body=bytes(160), old=False):
    """A packet without samples, such as the end mark or physiological data."""
    size = 128 if old else 192
    return struct.pack(f"<I{16 if old else 36}xQ", size + len(body), mask).ljust(size, b"\0") + body


def measurement(packets, signature="SP", name="pulseq", values=None, old=False, end=True, config=""):
    """A header as a Pulseq scan has it, unless ``values`` say otherwise, and the packets."""
    protocol = {
        "tSequenceFileName": f'"%CustomerSeq%\\{name}"',
        "tProtocolName": f'"{name}"',
        "sRXSPEC.alDwellTime[0]": 10000,
        "sSliceArray.asSlice[0].dThickness": 3.0,
        "sSliceArray.asSlice[0].dPhaseFOV": 160.0,
        "sSliceArray.asSlice[0].dReadoutFOV": 200.0,
        "sKSpace.lBaseResolution": 64,
        **(values or {}),
    }
    listed = "".join(f"{key}\t = \t{value}\n" for key, value in protocol.items())
    parts = {
        "Config": f'<ParamString."tSequenceVariant">  {{ "{signature}"  }}\n'
        '<ParamString."tPatientPosition">  { <Visible> "true" "HFS"  }' + config,
        "MeasYaps": f"### ASCCONV BEGIN ###\n{listed}### ASCCONV END ###",
    }
    body = b"".join(
        key.encode() + struct.pack("<xI", len(text)) + text.encode() for key, text in parts.items()
    )
    return (
        struct.pack("<II", 8 + len(body), 2) + body + b"".join(packets) + service_packet(END, old=old) * end
    )


def twix(*measurements, sized=True):
    """A file of VD or later. One of VB is a bare measurement."""
    offset = 8 + 152 * len(measurements)
    directory = struct.pack("<II", 0, len(measurements))
    for each in measurements:
        directory, offset = (
            directory + struct.pack("<8xQQ128x", offset, len(each) * sized),
            offset + len(each),
        )
    return directory + b"".join(measurements)
