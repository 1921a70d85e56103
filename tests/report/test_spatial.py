import numpy as np
from numpy.testing import assert_allclose

from errorstrata.report.pictures.spatial import variogram


def test_the_variogram_of_a_plane_with_a_gap_is_half_its_squared_steps():
    plane = np.add.outer(3.0 * np.arange(5), np.arange(7))
    plane[2, 3] = np.nan
    found = variogram(plane)
    assert_allclose(found[:, 0], (3 * np.arange(3)) ** 2 / 2)
    assert_allclose(found[0], np.arange(4) ** 2 / 2)
    assert_allclose(found[1, 1], (4**2 + 2**2) / 4)
