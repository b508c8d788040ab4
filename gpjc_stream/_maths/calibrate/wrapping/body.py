"""Neck and shoulders: tissue that wraps at an end of the readout, apart from the head.

It may be twice as wide as the field of view, so no place is free of it. But the coils can be mixed so as not
to see it (ROVir; Kim et al., 2021). The field is fitted on those mixtures, and continued to the shoulders.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.calibrate.coils.maps import blurred_image, map_shape
from gpjc_stream._maths.calibrate.field.basis import Basis
from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.calibrate.wrapping.middle import continued
from gpjc_stream._maths.calibrate.wrapping.wrap import Wrap
from gpjc_stream._maths.model.calibration import CoilMaps
from gpjc_stream._maths.model.encoding import Complex, grid_axes
from gpjc_stream._maths.model.products import outer_sum
from gpjc_stream._maths.thresholds import HARMLESS_SLIP

_LEAK = 3e-4  # of the head's energy, that a mixture may see of the body
_FEWEST_MIXTURES = 4


@dataclass(frozen=True, eq=False)
class Body:
    """wrap: its planes along x, and the sets of maps that they need."""

    wrap: Wrap

    @cached_property
    def _image(self) -> Complex:
        return blurred_image(self.wrap.centre, grid_axes(map_shape(self.wrap.centre.encoding)))

    @cached_property
    def blind(self) -> Complex:
        """Orthonormal ``(mixture, virtual coil)`` rows that see the head and hardly the body."""
        body, head = (
            outer_sum(self._image[:, :, planes].reshape(-1, self._image.shape[-1])).astype(complex)
            for planes in (self.wrap.planes, ~self.wrap.planes)
        )
        leaks, mixtures = linalg.eigh(body, head + 1e-6 * np.diag(head.diagonal()))
        count = max(_FEWEST_MIXTURES, int((leaks < _LEAK).sum()))
        return np.asarray(np.linalg.qr(mixtures[:, :count])[0].conj().T, np.complex64)

    def cut_from(self, maps: CoilMaps) -> CoilMaps:
        """The maps of the head alone. They share one plane with the body's, so that no gap is left."""
        planes = ndimage.binary_dilation(~self.wrap.planes)
        return replace(maps, soft_mask=np.where(planes, maps.soft_mask, np.float32(-1)))

    def reached_by(self, fit: FieldFit) -> FieldFit:
        """The fit at the lowest degree that holds in the head. A higher one swings wildly beyond it."""
        if (field := fit.field) is None:
            return fit
        weight = power(self._image[::2, ::2] @ self.blind.T).sum(-1) * ~self.wrap.planes
        weight, axes = weight / weight.sum(), grid_axes(weight.shape)
        times = np.linspace(0, self.wrap.centre.encoding.n_samples - 1, 37)
        for degree in range(1, int(np.argwhere(field.coefficients.any(0)).sum(1).max(initial=0))):
            basis = Basis(degree, (len(weight) - 1, weight.shape[1] - 1))
            terms = basis.tensor(continued(field.coefficients, weight, (False, False), basis, degree))
            lower = replace(field, coefficients=terms)
            error = (lower.phase(times, axes) - field.phase(times, axes)).var(0)
            if np.vdot(error, weight) < HARMLESS_SLIP**2:
                return replace(fit, field=lower, map_sets=())
        return replace(fit, map_sets=())
