"""Fit the field to ACS blocks in which tissue wraps, and learn on the way where that tissue really is.

The field from the middle of the field of view unfolds the blocks, the unfolded blocks correct the field,
and so on in turn. Until the end, positions are fractions of the doubled field of view.
"""

from dataclasses import replace

import numpy as np

from gpjc_stream._maths.calibrate.blocks import Block, gather, power
from gpjc_stream._maths.calibrate.coils.maps import Centre, Wraps
from gpjc_stream._maths.calibrate.field.basis import PeriodicModel
from gpjc_stream._maths.calibrate.field.fit import FieldFit, rescale_field, result_of
from gpjc_stream._maths.calibrate.field.misfit import measure_misfit
from gpjc_stream._maths.calibrate.field.prediction import Blocks, make_template, spread_angles
from gpjc_stream._maths.calibrate.field.refine import DRIFT_DEGREE, refine
from gpjc_stream._maths.calibrate.field.search import Attempt
from gpjc_stream._maths.calibrate.wrapping.middle import continued, middle_weight
from gpjc_stream._maths.calibrate.wrapping.unfolding import Unfolding
from gpjc_stream._maths.model.encoding import Complex, Lines, Real

_N_COILS = 6  # that the field is fitted on
_DEGREES = (1, 2, 4)  # at which the first field is continued; the one that unfolds best is kept
_KERNEL_REACH = 5  # kx at the blocks' ends that the field's fit cannot predict
_MOST_ROUNDS = 14
_MOMENTUM = 0.7  # the images take up part of the field's error, so a round alone corrects only the rest
_SETTLED = 0.004  # radians over the object
_PROGRESS = 0.985  # a round that leaves more of the last one's misfit is the last
_NOISE_GAIN = 1.7  # about what unfolding makes of the noise, where it is worst


class _Alternation:
    """The two blocks, and the images that they were last unfolded into."""

    def __init__(self, centre: Centre, modulated: Lines, whitener: Complex, doubled: Wraps) -> None:
        standard, self.encoding = centre.block, centre.encoding
        first = round(centre.kx[0] * self.encoding.oversampling + self.encoding.center_sample)
        kz, ky = (
            np.arange(max(k.min(), have[0] - 1), min(k.max(), have[-1] + 1) + 1)
            for k, have in zip(modulated.k.T, (standard.kz, standard.ky), strict=True)
        )
        mixing = centre.mixtures @ whitener / centre.noise
        waved = gather(modulated, kz, ky, mixing, slice(first, first + len(centre.kx)))
        self.unfolding = Unfolding(standard, waved, first + np.arange(len(centre.kx)), self.encoding, doubled)
        self._waved = _interleaved(replace(waved, data=waved.data[:, :, :_N_COILS]), doubled)
        self._cut = replace(
            self.encoding, n_samples=len(centre.kx), center_sample=self.encoding.center_sample - first
        )
        self._reach = max(centre.kx[-1] - _KERNEL_REACH, centre.kx[-1] / 2)

    def correct(self, model: PeriodicModel, images: Complex) -> Attempt:
        """The model, fitted to the modulated block with these images."""
        blocks = Blocks(self.unfolding.standard_block(images), self._waved, 1.0, self._cut)
        template, n_instants = make_template(blocks, self._reach), len(model.harmonics)
        model = refine(template, model, n_instants, tune=False)
        misfit = measure_misfit(template, model, spread_angles(model.period, n_instants, 0.5))
        whole = replace(template, blocks=replace(blocks, encoding=self.encoding))
        return Attempt(whole, model, misfit, n_instants)

    def unfold(self, fit: FieldFit, energy: Real, n_coils: int | None = _N_COILS) -> tuple[Complex, float]:
        assert fit.field is not None
        return self.unfolding.solve(fit.field, fit.displacement, energy, n_coils)


def fit_unfolded(
    centre: Centre, modulated: Lines, whitener: Complex, middle: FieldFit, doubled: Wraps
) -> tuple[FieldFit, Centre]:
    """The field within and beyond the field of view, and the standard ACS of the doubled field of view."""
    assert middle.field is not None
    turns = _Alternation(centre, modulated, whitener, doubled)
    blocks = Blocks(centre.block, centre.block, 1.0, centre.encoding)
    basis = blocks.basis()
    weight = middle_weight(centre, doubled)
    drift = np.zeros(basis.count(DRIFT_DEGREE))
    if middle.displacement is not None:
        drift[: basis.count(1)] = continued(middle.displacement, weight, doubled, basis, 1)[0]
        middle = replace(middle, displacement=basis.tensor(drift))
    assert middle.field is not None
    highest = np.argwhere(middle.field.coefficients.any(0)).sum(1).max()
    starts = []
    for degree in {min(each, highest) for each in _DEGREES}:
        weights = continued(middle.field.coefficients, weight, doubled, basis, degree)
        fit = replace(middle, field=replace(middle.field, coefficients=basis.tensor(weights)))
        starts.append((*turns.unfold(fit, turns.unfolding.first_energy), fit))
    images, _, fit = min(starts, key=lambda start: start[1])

    if middle.field.sampled is None:
        assert fit.field is not None
        n_waveforms = max(blocks.instant_counts[0], len(fit.field.coefficients) + 2)
        model = PeriodicModel.of(fit.field, centre.encoding.center_sample, basis, n_waveforms, drift)
        fit, images = _alternate(turns, model, images)
    images, _ = turns.unfold(fit, power(images).mean(-1), None)
    fit = replace(rescale_field(fit, 1 / (1.0 + np.array(doubled))), doubts=middle.doubts)
    return fit, replace(centre, block=turns.unfolding.standard_block(images / np.float32(_NOISE_GAIN)))


def _alternate(turns: _Alternation, model: PeriodicModel, images: Complex) -> tuple[FieldFit, Complex]:
    previous, left = None, np.inf
    for _ in range(_MOST_ROUNDS):
        attempt = turns.correct(model, images)
        new = attempt.model
        change = attempt.template.over_object(new.basis, _difference(new, model))
        if change * np.sqrt(len(new.harmonics) / 2) < _SETTLED or attempt.misfit.of_noise > _PROGRESS * left:
            break
        left = attempt.misfit.of_noise
        push = _MOMENTUM * _difference(new, previous or new)[:, : new.harmonics.shape[1]]
        model, previous = replace(new, harmonics=new.harmonics + push * (new.harmonics != 0)), new
        images, _ = turns.unfold(result_of(replace(attempt, model=model)), power(images).mean(-1))
    return result_of(attempt), images


def _difference(one: PeriodicModel, other: PeriodicModel) -> Real:
    out = np.zeros((len(one.harmonics), len(one.basis.orders)))
    out[:, : one.harmonics.shape[1]] += one.harmonics
    out[:, : other.harmonics.shape[1]] -= other.harmonics
    return out


def _interleaved(block: Block, doubled: Wraps) -> Block:
    """The block as every other line of the doubled field of view."""
    step_z, step_y = (1 + each for each in doubled)
    kz, ky = (np.arange(k[0] * n, k[-1] * n + 1) for k, n in ((block.kz, step_z), (block.ky, step_y)))
    data = np.zeros((len(kz), len(ky), *block.data.shape[2:]), np.complex64)
    acquired = np.zeros(data.shape[:2], bool)
    data[::step_z, ::step_y], acquired[::step_z, ::step_y] = block.data, block.acquired
    return Block(kz, ky, data, acquired)
