from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._maths.compress import virtual_maps
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupModel
from gpjc_stream._maths.model.calibration import CoilMaps, MapSet
from gpjc_stream._maths.operators.fused import FusedOperator
from tests.maths.explicit import all_lines, random_calibration, random_complex

MATRIX = (30, 40, 48)


def smooth_group(strength, further=False):
    calibration = random_calibration(MATRIX, 8)
    coils = CoilMaps(calibration.coils.values + 40, calibration.coils.soft_mask)
    field = replace(calibration.field, coefficients=strength * calibration.field.coefficients)
    sets = (MapSet(CoilMaps(coils.values[::-1], coils.soft_mask - 1)),) if further else ()
    calibration = replace(calibration, coils=coils, field=field, further=sets)
    return GroupModel(calibration, design_compression(calibration, all_lines(MATRIX)[::3], "joint", 2))


@pytest.mark.parametrize("further", [False, True])
@pytest.mark.parametrize("kept_bytes", [2**40, 2**21], ids=["all kept", "most made anew"])
def test_interpolated_maps_are_the_evaluated_ones(monkeypatch, kept_bytes, further):
    k, rng = all_lines(MATRIX)[::3], np.random.default_rng(0)
    exact = FusedOperator(smooth_group(0.03, further).maps(*MATRIX[:2]), k)
    monkeypatch.setattr(virtual_maps, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(virtual_maps, "KEPT_BYTES", kept_bytes)
    maps = smooth_group(0.03, further).maps(*MATRIX[:2])
    x = random_complex(rng, *exact.image_shape)

    found, wanted = FusedOperator(maps, k).forward(x), exact.forward(x)

    assert 0 < np.linalg.norm(found - wanted) < 5e-3 * np.linalg.norm(wanted)
    assert (len(maps._kept) == maps.grid.n_folds) == (kept_bytes == 2**40)


def test_the_nodes_follow_the_strength_of_the_field_until_nothing_is_saved(monkeypatch):
    monkeypatch.setattr(virtual_maps, "_WORTH_COMPILING", 0)

    weak, stronger, wild = (smooth_group(strength).maps(*MATRIX[:2])._table for strength in (0.01, 0.3, 4))

    assert weak[1].size < stronger[1].size
    assert wild is None
