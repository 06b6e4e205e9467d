import numpy as np

from hsijax import Cube
from hsijax.data import bands, crops


def test_a_band_with_one_value_anywhere_is_not_empty(monkeypatch):
    monkeypatch.setattr(crops, "_STRIP", 1)
    data = np.ones((9, 4, 3))
    data[..., 1:], data[8, 3, 2] = np.nan, 5
    assert bands.empty(Cube(data).as_scene()).tolist() == [False, True, False]


def test_empty_bands_are_bridged_over_wavelength_between_good_ones(caplog):
    wavelengths = np.array([400, 700, 500, 550, 900.0])
    data = np.tile([4, 7, np.nan, 99, np.nan], (3, 3, 1))
    data[0, 0] = np.nan
    good = [True, True, True, False, True]
    scene = Cube(data, wavelengths=wavelengths, good_bands=good).as_scene()
    full = Cube(np.ones((3, 3, 5))).as_scene()
    bridged, same = bands.bridged([scene, full])
    values = bridged.load().data
    np.testing.assert_allclose(values[1, 1], [4, 7, 5, 99, 7], rtol=1e-6)
    np.testing.assert_array_equal(bands.measured(bridged, values), data)
    assert np.isnan(values[0, 0]).all() and same is full and "empty bands: 3, 5" in caplog.text
    assert bands.good_in_any([bridged]) == [True, True, False, False, False]
    assert bands.good_in_any([bridged, full]) == [True] * 5 and bands.good_in_any([full]) is None
