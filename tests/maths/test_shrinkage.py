import itertools

import numpy as np
import pytest
import pywt

from gpjc_stream._maths.solvers.haar import HaarShrinkage
from gpjc_stream._maths.solvers.padded_image import PaddedImage
from gpjc_stream._maths.solvers.shrinkage import Shrinkage
from tests.maths.explicit import random_complex


def cycle_spun(image, axes, threshold, name="haar"):
    """Soft thresholding of PyWavelets' finest details, averaged over every shift."""
    results = []
    for shift in itertools.product((0, 1), repeat=len(axes)):
        bands = pywt.dwtn(np.roll(image, shift, axes), name, "periodization", axes)
        for kind, band in bands.items():
            if "d" in kind:
                band *= 1 - threshold / np.maximum(np.abs(band), threshold)
        results.append(np.roll(pywt.idwtn(bands, name, "periodization", axes), np.negative(shift), axes))
    return np.mean(results, axis=0)


def huber_step(image, axes, threshold):
    slopes = np.array([np.roll(image, -1, axis) - image for axis in axes])
    slopes *= threshold / np.maximum(np.linalg.norm(slopes, axis=0), 4 * len(axes) * threshold)
    return image - sum(np.roll(slope, 1, axis) - slope for slope, axis in zip(slopes, axes, strict=True))


@pytest.mark.parametrize("shape", [(1, 20, 22), (6, 1, 18), (4, 6, 10), (48, 60, 62)])
@pytest.mark.parametrize(("wavelet", "tv"), [(0.7, 0), (0, 0.2), (0.2, 0.1)])
def test_shrinkage_equals_its_definition(shape, wavelet, tv):
    rng = np.random.default_rng(0)
    support = rng.random(shape) < 0.8
    support[:, :, : shape[2] // 2] &= rng.random((*shape[:2], 1)) < 0.5
    image = random_complex(rng, *shape) * support
    padded_image = PaddedImage(support)
    shrinkage = HaarShrinkage(padded_image)
    axes = [axis for axis in range(3) if shape[axis] > 1]
    padded, total = np.pad(image, 2), wavelet + tv
    wanted = (wavelet * cycle_spun(padded, axes, total) + tv * huber_step(padded, axes, total)) / total

    for _ in range(2):  # nothing is left over from the first call
        flat = padded_image.blank()
        padded_image.crop(flat)[...] = image
        shrinkage.apply(flat, wavelet, tv)

        np.testing.assert_allclose(
            padded_image.crop(flat)[support], wanted[2:-2, 2:-2, 2:-2][support], atol=1e-5
        )


@pytest.mark.parametrize("shape", [(1, 20, 22), (4, 6, 10)])
@pytest.mark.parametrize("name", ["db1", "db4", "sym5"])
def test_other_wavelets_follow_the_same_definition(shape, name):
    image, padded_image = random_complex(np.random.default_rng(0), *shape), PaddedImage(np.ones(shape, bool))
    axes, padded = [axis for axis in range(3) if shape[axis] > 1], np.pad(image, 10)
    wanted = 0.75 * cycle_spun(padded, axes, 0.4, name) + 0.25 * huber_step(padded, axes, 0.4)
    flat = padded_image.blank()
    padded_image.crop(flat)[...] = image

    Shrinkage(padded_image, name).apply(flat, 0.3, 0.1)

    np.testing.assert_allclose(padded_image.crop(flat), wanted[10:-10, 10:-10, 10:-10], atol=1e-5)
