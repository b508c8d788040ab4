"""Quick looks at a few lines, which decide how a scan is calibrated."""

from __future__ import annotations

import numpy as np

from gpjc_stream._maths.encoding import Complex, Lines

_STRONG = 20
"""Samples with this many times the noise's energy are compared. Noise alone then differs by a tenth."""


def lines_agree(standard: Lines, imaging: Lines, whitener: Complex) -> bool:
    """Whether imaging lines repeat the standard ACS where both have signal, so that neither is modulated.

    Each sample counts alike, because a modulation may pass through zero at the top of the echo.
    """
    rows = {(z, y): row for row, (z, y) in enumerate(standard.k.tolist())}
    pairs = [(rows[z, y], row) for row, (z, y) in enumerate(imaging.k.tolist()) if (z, y) in rows]
    if not pairs:
        return False
    ours, theirs = (
        np.moveaxis(whitener.astype(complex) @ lines.data[list(chosen)], 1, -1)
        for lines, chosen in zip((standard, imaging), zip(*pairs, strict=True), strict=True)
    )
    energy = np.square(np.abs(ours)).sum(axis=-1)
    strong = energy > max(_STRONG * len(whitener), 1e-4 * energy.max())
    ours, theirs = ours[strong], theirs[strong]
    if len(ours) < 16 or not theirs.any():
        return False
    scale = np.vdot(theirs, ours) / np.vdot(theirs, theirs)
    return bool(np.mean(np.square(np.abs(scale * theirs - ours)).sum(axis=-1) / energy[strong]) < 0.12)
