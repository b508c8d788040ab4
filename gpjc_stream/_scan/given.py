"""The coil maps and the PSF that properties name, in place of those that would be calibrated."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._chain.context import Context
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.cfl import file_of, read_array
from gpjc_stream._maths.calibrate.transfer import mirror_in_time
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.given import GivenMaps, with_maps, with_psf
from gpjc_stream._scan.lines.readouts import Acquired
from gpjc_stream._scan.settings import ScanSettings


class GivenArrays:
    """In BART's shapes, on the encoded matrix and in the order of the counters.

    A 2D scan has its slices along z.
    """

    def __init__(self, context: Context, settings: ScanSettings) -> None:
        self._maps, self._psf = (
            read_array(context.stored_path(str(file_of(name))), *kind) if name else None
            for name, kind in ((settings.coil_maps, (5, "coil_maps")), (settings.psf, (3, "psf")))
        )
        if settings.psf and (settings.save_calibration or settings.unmodulated):
            raise GpjcError("psf cannot go with save_calibration, which holds no PSF, or with modulation=off")
        self._state: int | None = None

    def applied(self, model: SignalModel, line: Acquired) -> SignalModel:
        """The model of the slice and state that this line began."""
        if self._maps is not None:
            n_z, n_y, n_x = line.layout.encoding.matrix
            model = with_maps(
                model, _own(self._maps, (model.whitener.shape[1], n_z, n_y, n_x), line, "coil_maps")
            )
            assert isinstance(model.coils, GivenMaps)
            gain = model.coils.gain  # a typical voxel stays in units of the noise
            model = replace(model, coils=replace(model.coils, gain=gain / np.median(gain[gain > 0])))
        if self._psf is None:
            return model
        if line.state.value != (first := line.state.value if self._state is None else self._state):
            raise GpjcError("psf holds one modulation, but the scan has several states (see state_counter)")
        self._state, shape = first, (*model.encoding.matrix[:2], model.encoding.n_samples)
        model = with_psf(model, np.asarray(_own(self._psf, shape, line, "psf"), np.complex64))
        return replace(model, field=mirror_in_time(model).field) if line.state.reversed else model


def _own(array: NDArray[Any], shape: tuple[int, ...], line: Acquired, name: str) -> NDArray[Any]:
    if shape[-3] == 1 and line.key.slice < array.shape[-3]:
        array = array[..., line.key.slice, None, :, :]
    elif shape[-3] == 1 and (name != "psf" or len(array) > 1):
        raise GpjcError(
            f"{name} has {array.shape[-3]} slices along z, and so none for slice {line.key.slice}"
        )
    if array.shape[-len(shape) :] != shape:
        found, wanted = (" x ".join(map(str, each[::-1])) for each in (array.shape, shape))
        raise GpjcError(f"{name} is {found}, but the scan needs {wanted}")
    if not np.isfinite(array).all():
        raise GpjcError(f"there is NaN or infinity in {name}")
    return array
