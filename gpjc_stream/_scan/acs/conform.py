"""Brings ACS lines to the readout and the field of view of the imaging lines."""

from dataclasses import replace

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.encoding import Encoding, Lines, Real
from gpjc_stream._scan.acs.choosing import AcsLines
from gpjc_stream._scan.lines.layout import Layout, describe

_MOST_RATIO = 4


def fov_ratios(chosen: AcsLines, layout: Layout) -> Real:
    """The ``(z, y, x)`` field of view of ``layout`` over that of the ACS, which may be a scan of its own."""
    own = chosen.first.layout
    ratios = np.divide(layout.frame.encoded_fov_mm, own.frame.encoded_fov_mm)
    if layout.encoding.matrix[0] == 1:
        ratios[0] = 1
    flat = [each.encoding.matrix[0] == 1 for each in (own, layout)]
    if flat[0] != flat[1] or not 1 / _MOST_RATIO < ratios.min() <= ratios.max() < _MOST_RATIO:
        ours, theirs = (
            f"{describe(each.encoding.matrix)} over {describe(each.frame.encoded_fov_mm)} mm"
            for each in (own, layout)
        )
        raise GpjcError(
            f"the ACS is encoded as {ours} and the imaging lines as {theirs}, which is too unlike "
            "(if the header is wrong, set matrix and fov_mm)"
        )
    return np.where(np.abs(ratios - 1) < 0.005, 1, ratios)


def _readout_of(chosen: AcsLines, layout: Layout) -> Encoding:
    """The ACS's encoding, with kx in cycles across the field of view of ``layout``."""
    own = chosen.first.layout.encoding
    oversampling = float(own.oversampling / fov_ratios(chosen, layout)[2])
    if abs(oversampling / layout.encoding.oversampling - 1) < 1e-4:
        oversampling = layout.encoding.oversampling
    return replace(own, oversampling=oversampling)


def conform_standard(chosen: AcsLines, layout: Layout) -> Lines:
    """Unmodulated lines as if they had been acquired with the readout of ``layout``."""
    lines, source, target = chosen.lines, _readout_of(chosen, layout), layout.encoding
    if _is_window(source, target):
        first = round(source.center_sample - target.center_sample)
        return Lines(lines.k, np.ascontiguousarray(lines.data[..., first : first + target.n_samples]))
    wanted = target.kx(np.arange(target.n_samples, dtype=float)) * source.oversampling + source.center_sample
    weights = np.sinc(wanted - np.arange(source.n_samples)[:, None]).astype(np.float32)
    return Lines(lines.k, lines.data @ weights)


def conform_modulated(chosen: AcsLines, layout: Layout) -> Lines:
    """Modulated lines can only be cut shorter."""
    if not _is_window(_readout_of(chosen, layout), layout.encoding):
        raise GpjcError(f"{_difference(chosen, layout)}; both need the same readout")
    return conform_standard(chosen, layout)


def shortened(chosen: AcsLines, layout: Layout) -> str:
    """A warning if `conform_modulated` cuts these lines, else nothing."""
    if chosen.first.layout.encoding.n_samples == layout.encoding.n_samples:
        return ""
    return f"{_difference(chosen, layout)}; the modulation is taken to be timed alike about the echo"


def _difference(chosen: AcsLines, layout: Layout) -> str:
    ours, theirs = (
        f"{each.n_samples} samples at {each.oversampling:g}x with the echo at {each.center_sample:g}"
        for each in (_readout_of(chosen, layout), layout.encoding)
    )
    return f"the modulated ACS has {ours} and the imaging lines {theirs}"


def _is_window(source: Encoding, target: Encoding) -> bool:
    """Whether the target's samples are a run of the source's, with the echoes aligned."""
    first = source.center_sample - target.center_sample
    same_rate = abs(source.oversampling / target.oversampling - 1) < 1e-6
    return same_rate and 0 <= first <= source.n_samples - target.n_samples
