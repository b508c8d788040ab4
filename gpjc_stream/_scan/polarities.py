"""Removes the phase that a delay of the readout puts between echoes of opposite polarity.

It is a ramp along x that alternates with the polarity. Off-resonance grows with the echo time instead, so
three echoes tell the two apart.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._maths.model.encoding import Complex, Real, phasor, positions
from gpjc_stream._maths.thresholds import COHERENT
from gpjc_stream._mrd.xml import parse_xml
from gpjc_stream._scan.images import Finished
from gpjc_stream._scan.items import ImageKey

_FINER = 256


class Polarities:
    """Takes a scan's images, and holds a bipolar slice's first two echoes until the third has come."""

    def __init__(self, header_xml: str) -> None:
        self._times: list[float] = []
        with suppress(ValueError):
            elements = parse_xml(header_xml, "the header").iterfind("sequenceParameters/TE")
            self._times = [float(each.text or "") for each in elements]
        self._held: dict[ImageKey, dict[int, Finished]] = {}
        self._ramps: dict[ImageKey, Complex | None] = {}

    def aligned(self, image: Finished) -> Iterator[Finished]:
        """The images that can go on, now that this one has come."""
        echoes, key = dict(image.end.reversed_echoes), replace(image.end.key, contrast=0)
        if len(set(echoes.values())) < 2:
            yield image
            return
        first = list(echoes)[:3]
        (held := self._held.setdefault(key, {}))[image.end.key.contrast] = image
        if key not in self._ramps and np.diff([echoes[n] for n in first]).sum() < 2:
            self._ramps[key] = None
        elif key not in self._ramps and held.keys() >= set(first):
            gaps = np.diff([self._times[n] for n in first]) if first[2] < len(self._times) else np.ones(2)
            self._ramps[key] = _ramp([held[n].values for n in first], gaps if gaps.min() > 0 else np.ones(2))
        if key in self._ramps:
            yield from self._release(key)

    def rest(self) -> Iterator[Finished]:
        """Those whose third echo never came."""
        for key in list(self._held):
            yield from self._release(key)

    def _release(self, key: ImageKey) -> Iterator[Finished]:
        ramp = self._ramps.get(key)
        for echo, image in sorted(self._held.pop(key).items()):
            if dict(image.end.reversed_echoes)[echo] == image.end.reversed_echoes[0][1]:
                yield image
            elif ramp is not None:
                yield replace(image, values=image.values * ramp.conj())
            else:
                text = (
                    "a delay of the readout may put a ramp of phase between the echoes of opposite polarity; "
                    "only three alternating echoes whose phase grows evenly can show and remove it"
                )
                yield replace(image, doubts=(*image.doubts, Doubt(Code.PHASE, text)))


def _ramp(echoes: list[Complex], gaps: Real) -> Complex | None:
    """``(x,)``: what the second of three ``(z, y, x)`` echoes has that the others lack, if it is a ramp."""
    one, two, three = (each / np.abs(each).max().clip(1e-30) for each in echoes)
    mean = np.vdot(one, three)  # about which the phase wraps least
    growth = (np.angle(three * (one * mean).conj()) + np.angle(mean)) * float(-np.diff(gaps)[0] / gaps.sum())
    twice = np.abs(one * three) * phasor(np.angle(two * two * (one * three).conj()) - growth)
    x = positions(twice.shape[2])
    profile = twice.sum((0, 1))
    slope = np.fft.fftfreq(_FINER * len(x), 1 / len(x))[np.abs(np.fft.fft(profile, _FINER * len(x))).argmax()]
    peak = profile @ phasor(-2 * np.pi * slope * x)
    return (
        phasor(np.pi * slope * x + np.angle(peak) / 2) if abs(peak) > COHERENT * np.abs(twice).sum() else None
    )
