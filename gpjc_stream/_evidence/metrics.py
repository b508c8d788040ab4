"""Image quality as Tian and Scheffler measure it: magnitudes against a reference on the same scale."""

import numpy as np
from scipy.ndimage import gaussian_filter

from gpjc_stream._maths.model.encoding import Mask, Real


def nrmse(image: Real, reference: Real) -> float:
    """The root mean square error of the whole image, over the reference's range."""
    return float(np.sqrt(np.mean((image - reference) ** 2, dtype=float)) / np.ptp(reference))


def ssim(image: Real, reference: Real) -> float:
    """The mean structural similarity, with MATLAB's Gaussian window and the reference's range."""

    def local(values: Real) -> Real:
        return np.asarray(gaussian_filter(values, 1.5, mode="nearest", truncate=3.5))

    first, second = (np.squeeze(each).astype(float) / np.ptp(reference) for each in (image, reference))
    first_mean, second_mean = local(first), local(second)
    product, squares = first_mean * second_mean, first_mean**2 + second_mean**2
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * (local(first * second) - product) + 0.03**2) / (
        local(first**2 + second**2) - squares + 0.03**2
    )
    return float(np.mean(luminance * structure))


def tissue(reference: Real) -> Mask:
    """Where the reference is bright enough to divide by."""
    return np.asarray(reference > 0.1 * np.percentile(reference[reference > 0], 99))


def in_tissue(values: Real, reference: Real) -> Real:
    """The values, with NaN outside the reference's tissue."""
    return np.where(tissue(reference), values, np.nan)


def difference_percent(image: Real, reference: Real) -> Real:
    """Voxel by voxel, relative to the reference; NaN outside the tissue."""
    return np.asarray(100 * (image - reference) / in_tissue(reference, reference))


def relative_error(image: Real, reference: Real) -> float:
    """The norm of the error over that of the reference, within the tissue."""
    within = tissue(reference)
    return float(np.linalg.norm((image - reference)[within]) / np.linalg.norm(reference[within]))
