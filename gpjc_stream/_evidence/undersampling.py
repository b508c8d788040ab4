"""Retrospective undersampling: which of a scan's imaging lines are kept."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpjc_stream._chain.context import Context
from gpjc_stream._chain.waiting import Run
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.cfl import file_of, read_array
from gpjc_stream._maths.model.encoding import Integers, Mask
from gpjc_stream._maths.model.sampling import find_lattice
from gpjc_stream._scan.items import Calibrated, ImageComplete, ImageKey


class Undersampling:
    """What the properties ``undersample``, ``caipi``, ``poisson`` and ``mask`` ask for; false if nothing."""

    def __init__(self, context: Context, values: Mapping[str, Any]) -> None:
        self._steps, self._caipi = (*values.get("undersample", (1,)), 1)[:2], values.get("caipi", 0)
        self._poisson, name = values.get("poisson", 1), values.get("mask")
        if self._caipi and self._steps[1] == 1:
            raise GpjcError("caipi needs a lattice with a step along z, as in --undersample 4x3")
        self._n_asked = (self._steps != (1, 1)) + (self._poisson > 1) + bool(name)
        if self._n_asked > 1:
            raise GpjcError("give only one of undersample, poisson and mask")
        self._given = (
            read_array(context.stored_path(str(file_of(name))), 3, "mask", "biufc") if name else None
        )

    def __bool__(self) -> bool:
        return bool(self._n_asked)

    def mask(self, shape: tuple[int, ...]) -> Mask:
        """``(kz, ky)``, for a matrix of this size along z and y."""
        from gpjc_stream._simulation import masks

        (step_y, step_z), size = self._steps, f"the scan's {shape[1]}x{shape[0]} lines"
        if step_z > shape[0] or step_y > shape[1]:
            raise GpjcError(f"undersample exceeds {size}")
        if self._poisson > 1:
            return masks.poisson_disc(shape, self._poisson, np.random.default_rng(0))
        if (given := self._given) is None:
            return masks.lattice(shape, step_z, step_y, self._caipi)
        if not np.isin(given, (0, 1)).all():
            raise GpjcError("mask must hold only 0 and 1")
        for lines in (given, given[..., :1]):  # with a readout axis, if nothing changes along it
            if lines.squeeze().shape == tuple(n for n in shape if n > 1) and (given == lines).all():
                return np.asarray(lines != 0).reshape(shape)
        found = " x ".join(map(str, given.squeeze().shape[::-1]))
        raise GpjcError(f"mask is {found}, but must be (y, z) or (x, y, z), alike along x, for {size}")

    def applied(self, items: Iterator[object]) -> Iterator[object]:
        """The compression's items, with the mask's lines alone in each `Run`."""
        mask, came = None, defaultdict[ImageKey, set[tuple[int, int]]](set)
        for item in items:
            if isinstance(item, Calibrated) and mask is None:
                mask = self.mask(item.calibration.encoding.matrix[:2])
                wanted = set(map(tuple, _lines(mask).tolist()))
            elif isinstance(item, Run):
                for line in item:
                    came[line.key].add(line.k)
                item = Run(line for line in item if line.k in wanted)
            elif isinstance(item, ImageComplete) and mask is not None:
                kept_lines(np.array([*came.pop(item.key)]), mask)
            yield item


def _lines(mask: Mask) -> Integers:
    return np.asarray(np.argwhere(mask) - np.array(mask.shape) // 2)


def kept_lines(k: Integers, mask: Mask) -> Mask:
    """Which of an image's ``(line, 2)`` the mask keeps. It must not ask for lines that the scan skipped."""
    lattice = find_lattice(k, (len(mask), mask.shape[1], 1))
    if lattice is None or not lattice.contains(_lines(mask)).all():
        raise GpjcError(
            "only a scan that is fully sampled, or whose lattice holds the mask, can be undersampled; "
            f"this has {len(k)} of {mask.size} lines"
        )
    if (kept := mask[tuple((k + np.array(mask.shape) // 2).T)]).sum() < 2:
        raise GpjcError("the undersampling leaves fewer than two lines")
    return np.asarray(kept)
