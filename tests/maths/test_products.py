import numpy as np

from gpjc_stream._maths.model.products import outer_sum
from tests.maths.explicit import random_complex


def test_outer_sum_equals_the_sum_written_out():
    vectors = random_complex(np.random.default_rng(0), 5, 37).T  # not contiguous
    expected = sum(np.outer(each, each.conj()) for each in vectors)
    np.testing.assert_allclose(outer_sum(vectors), expected, atol=1e-4)
