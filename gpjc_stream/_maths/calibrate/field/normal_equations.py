"""The Gauss-Newton equations of each instant of the period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.calibrate.field.basis import Basis
from gpjc_stream._maths.calibrate.field.prediction import Samples, Template, chunks, local_power, predict
from gpjc_stream._maths.model.calibration import legendre
from gpjc_stream._maths.model.encoding import Complex, Mask, Real, phasor

_MODEL_ERROR = 0.003  # no sample is trusted to better than this fraction of the signal around it


@dataclass(frozen=True, eq=False)
class Comparison:
    """What a prediction leaves of the data.

    gain: the factor that takes the prediction to the modulated block's scale.
    weights: one over each sample's variance. It is measured from the residual, because what the
        modulation brings in from beyond the standard block outweighs the noise on some lines.
    """

    residual: Complex
    weights: Real
    gain: float


@dataclass(frozen=True, eq=False)
class Equations:
    """For each instant, ``hessian @ step = gradient``, in units where the misfit is a chi-square.

    The unknowns are ``n_phase`` weights of the phase, ``n_drift`` weights of the displacement, and the
    relative change of the modulation's frequency.

    prediction_noise: the chi-square of the standard block's noise. A phase that scatters this noise
        off the fitted lines lowers the misfit without being true.
    """

    hessian: Real
    gradient: Real
    n_phase: int
    n_drift: int
    prediction_noise: float


def predict_all(template: Template, samples: Samples, basis: Basis, weights: Real) -> Complex:
    """The modulated samples under ``(instant, polynomial)`` weights."""

    def some(part: slice) -> Complex:
        return predict(template, basis.evaluate(weights[part], template.axes), samples.along_x[part])

    return np.concatenate(parallel_map(some, chunks(template, len(weights)))) * samples.valid


def predictable(template: Template, basis: Basis, weights: Real, spreads: float, margin: float) -> Mask:
    """``(instant, kz, ky, 1, 1)``: lines whose signal comes from within the standard block.

    It must come from ``margin`` lines, and ``spreads`` deviations of the local shift, inside the edge.
    """
    standard, modulated = template.blocks.standard, template.blocks.modulated
    z, y, x = (axis[::3] for axis in template.axes)
    density = template.density[::3, ::3, ::3].ravel() + 1e-12
    density = density / density.sum()
    phase = basis.evaluate(weights, (z, y, x))
    inside = []
    for axis, (places, have, want) in enumerate(
        ((z, standard.kz, modulated.kz), (y, standard.ky, modulated.ky))
    ):
        if len(places) == 1:
            inside.append(np.ones((len(weights), len(want)), bool))
            continue
        shift = np.gradient(phase, places, axis=axis + 1).reshape(len(weights), -1) / (2 * np.pi)
        mean = shift @ density
        spread = np.sqrt((shift - mean[:, None]) ** 2 @ density)
        origin = want + mean[:, None]
        room = np.minimum(origin - have[0], have[-1] - origin) - spreads * spread[:, None]
        # A small block has no line that is safe; then the safest have to do.
        inside.append(room >= min(margin, float(np.quantile(room, 0.7)) - 1e-3))
    return np.asarray(inside[0][:, :, None, None, None] & inside[1][:, None, :, None, None])


def compare(template: Template, samples: Samples, basis: Basis, phase_weights: Real) -> Comparison:
    """Predict the data, and weigh each sample by how well it can be predicted."""
    prediction = predict_all(template, samples, basis, phase_weights)
    # Signal from beyond the block resembles that at its edge, so it would bias the fit even when faint.
    valid = samples.valid & predictable(template, basis, phase_weights, spreads=1, margin=2)
    return weigh(template, samples, prediction, valid)


def weigh(template: Template, samples: Samples, prediction: Complex, valid: Mask) -> Comparison:
    """`compare` for a prediction at hand, on the ``valid`` lines."""
    floor = 1 + template.blocks.modulated_noise + _MODEL_ERROR**2 * samples.level
    weights = valid / (floor + samples.level)
    for _ in range(2):
        weighted = weights * prediction
        gain = float(np.abs(np.vdot(weighted, samples.data)) / max(np.vdot(weighted, prediction).real, 1e-20))
        residual = samples.data - np.float32(gain) * prediction
        weights = valid / np.maximum(local_power(residual, samples.valid), floor)
    return Comparison(residual, weights, gain)


def linearise(
    template: Template,
    samples: Samples,
    comparison: Comparison,
    basis: Basis,
    weights: Real,
    rates: Real,
    drift_degree: int,
) -> Equations:
    """The equations around ``(instant, polynomial)`` weights, whose slopes per radian are ``rates``."""
    n_phase, n_drift = weights.shape[1], basis.count(drift_degree)
    orders = basis.orders[:n_phase]
    degree = int(basis.degrees[n_phase - 1])
    n_z, n_y, n_coils, n_x = template.images.shape
    in_z, in_y, in_x = (
        legendre(axis, top + 1).T for axis, top in zip(template.axes, orders.max(0), strict=True)
    )
    # Columns are made in the order that shares the most work, and sorted afterwards.
    made = np.lexsort(orders.T)
    place = np.argsort(made)
    order = np.concatenate([place, np.arange(n_phase, n_phase + n_drift + 2)])
    radians_per_kx = 2 * np.pi * template.blocks.encoding.oversampling / samples.period

    def one(index: int) -> Real:
        # Only the lines that have weight: in a volume that nearly halves the work.
        weight = comparison.weights[index]
        z, y = (np.flatnonzero(weight.any(axis=(other, 2, 3))) for other in (1, 0))
        if not len(z):
            return np.zeros((len(order), len(order)))
        along_z, along_y = template.along_z[z] * in_z[:, None], template.along_y[y] * in_y[:, None]
        weight, residual = weight[np.ix_(z, y)], comparison.residual[index][np.ix_(z, y)]
        modulation = phasor(-basis.evaluate(weights[index], template.axes))
        product = (template.images * modulation[:, :, None]).reshape(-1, n_x)
        columns = np.empty((len(order), *residual.shape), np.complex64)
        along_x = (in_x.T[:, :, None] * samples.along_x[index][:, None]).reshape(n_x, -1)
        hybrids = (product @ along_x).reshape(len(product), len(in_x), -1).swapaxes(0, 1)
        at = 0
        for x_order, hybrid in enumerate(hybrids.reshape(len(in_x), n_z, n_y, -1)):
            n_y_orders = min(degree - x_order + 1, len(in_y))
            if n_z == 1:
                out = columns[at : at + n_y_orders].reshape(-1, hybrid.shape[-1])
                np.matmul(along_y[:n_y_orders].reshape(-1, n_y), hybrid[0], out=out)
                at += n_y_orders
                continue
            for y_order in range(n_y_orders):
                count = min(degree - x_order - y_order + 1, len(in_z))
                lines = (along_y[y_order] @ hybrid).reshape(n_z, -1)
                out = columns[at : at + count].reshape(-1, lines.shape[1])
                np.matmul(along_z[:count].reshape(-1, n_z), lines, out=out)
                at += count
        root = np.repeat(np.sqrt(2 * weight), n_coils, axis=2)
        flat = columns.reshape(len(columns), -1).view(np.float32)
        flat[:n_phase] *= np.repeat(root.ravel() * np.float32(comparison.gain), 2)
        kx = np.repeat(np.broadcast_to(samples.kx[index].astype(np.float32), root.shape).ravel(), 2)
        flat[n_phase:-2] = flat[place[:n_drift]] * (2 * np.pi * kx)
        flat[-2] = rates[index, made].astype(np.float32) @ flat[:n_phase] * (radians_per_kx * kx)
        # The derivatives all carry a factor of -i, which the residual takes instead.
        columns[-1] = 1j * root * residual
        return np.asarray((flat @ flat.T)[np.ix_(order, order)])

    products = np.array(parallel_map(one, range(len(weights))), float)
    noise = 2 * n_coils * template.noise * comparison.gain**2 * float(comparison.weights.sum())
    return Equations(products[:, :-1, :-1], products[:, :-1, -1], n_phase, n_drift, noise)
