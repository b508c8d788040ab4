"""NIfTI-1 output."""

from pathlib import Path

import numpy as np

from gpjc_stream._files.export.stacks import Stack

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_nifti(path: Path, stack: Stack, is_4d: bool = False) -> None:
    """Write the values as they are: ``(x, y, z)``, or ``(x, y, z, frame)`` if asked or with several."""
    from nibabel.nifti1 import Nifti1Image

    data = (np.stack(stack.frames) if is_4d or len(stack.frames) > 1 else stack.frames[0]).T
    affine = _LPS_TO_RAS @ stack.affine
    image = Nifti1Image(data, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    step_s = stack.repetition_s if stack.n_repetitions == len(stack.frames) else None
    image.header["pixdim"][4] = step_s or 1
    image.header.set_xyzt_units("mm", "sec" if step_s else None)
    image.header.set_dim_info(freq=0, phase=1, slice=2)
    image.header["descrip"] = f"gpjc {stack.series.label}"
    image.to_filename(path)
