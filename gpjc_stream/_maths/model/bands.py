"""Slices that are excited together, as one model.

A CAIPI phase that is linear in ky moves a slice along y. So each slice, or *band*, adds its sets of maps to
one 2D problem, displaced by its shift. The z of their places says whose field they feel.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from gpjc_stream._maths.model.calibration import Band, CoilMaps, Field, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Axes, Real, positions
from gpjc_stream._maths.model.grid import Grid


@dataclass(frozen=True, eq=False)
class _ShiftedMaps(CoilMaps):
    band: Band

    def _weights(self, axes: Axes) -> list[Real]:
        return super()._weights(self.band.places(axes))


@dataclass(frozen=True, eq=False, kw_only=True)
class _BandSet(MapSet):
    band: Band
    z: float

    def places(self, axes: Axes) -> Axes:
        return np.full(len(axes[0]), self.z), *super().places(self.band.places(axes))[1:]


def together(bands: tuple[Band, ...]) -> SignalModel:
    """The model of the bands' summed signal. The first must have no shift."""
    nodes = np.fft.ifftshift(positions(len(bands)))
    _, *further = (
        _BandSet(_ShiftedMaps(each.coils.values, each.coils.soft_mask, band), each.beyond, band=band, z=z)
        for band, z in zip(bands, nodes.tolist(), strict=True)
        for each in band.model.map_sets
    )
    models = [band.model for band in bands]
    drift = next((each.displacement for each in models if each.displacement is not None), None)
    field = _through(nodes, [each.field for each in models], models[0].encoding.n_samples)
    return replace(models[0], field=field, displacement=drift, further=tuple(further), bands=bands)


def largest_of_sets(model: SignalModel, values: Real, grid: Grid | None) -> Real:
    """A ``(set, z, y, x)`` map on a grid, or on the matrix, as one on the matrix. Bands lie along z."""
    matrix, planes = model.encoding.matrix, []
    for band, own in model.by_band(values):
        top = grid.nearest(np.fmax.reduce(own), matrix) if grid else np.fmax.reduce(own)
        planes.append(np.roll(top, round(band.shift * matrix[1]), 1))
    return np.concatenate(planes)


def _through(nodes: Real, fields: list[Field | None], n_samples: int) -> Field | None:
    """The field that is each slice's at its node along z. Only a common period lets them share waveforms."""
    if not (known := {index: each for index, each in enumerate(fields) if each}):
        return None
    counts, _, n_y, n_x = np.transpose([each.coefficients.shape for each in known.values()])
    period = next(iter(known.values())).period
    is_shared = all(each.sampled is None and each.period == period for each in known.values())
    starts = (np.cumsum(counts) - counts) * (not is_shared)
    table = np.zeros(((starts + counts).max(), len(nodes), n_y.max(), n_x.max()))
    for start, (index, each) in zip(starts, known.items(), strict=True):
        count, _, rows, columns = each.coefficients.shape
        table[start : start + count, index, :rows, :columns] = each.coefficients[:, 0]
    coefficients = np.einsum("zb,wbyx->wzyx", np.linalg.inv(legvander(2 * nodes, len(nodes) - 1)), table)
    sampled = np.vstack([each.waveforms(np.arange(n_samples) * 1.0) for each in known.values()])
    return Field(period, coefficients, None if is_shared else sampled)
