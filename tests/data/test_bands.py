import numpy as np
import pytest

from hsijax import Cube, UserError
from hsijax import config as configs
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


def select(wanted, wavelengths=(400, 700, 500, 550, 900)):
    cube = Cube(np.tile(np.arange(1, 6), (2, 2, 1)), wavelengths=wavelengths)
    config = configs.override(configs.base("toy"), {"data.bands": wanted})
    return bands.selected(cube.as_scene(), config).load()


@pytest.mark.parametrize(
    ("wanted", "numbers"),
    [
        ("", [1, 2, 3, 4, 5]),
        ("1-2, 5", [1, 2, 5]),
        ("450-700 NM", [2, 3, 4]),
        ("400nm,900nm", [1, 5]),
    ],
)
def test_bands_are_chosen_by_number_or_by_wavelength(wanted, numbers):
    cube = select(wanted)
    assert cube.data[1, 1].tolist() == numbers
    assert cube.wavelengths.tolist() == select("").wavelengths[np.array(numbers) - 1].tolist()


@pytest.mark.parametrize("wanted", ["1-6", "3-2", "0", "red", "1,,2", "400nm,3", "950-990nm"])
def test_bands_that_a_cube_lacks_are_refused(wanted):
    with pytest.raises(UserError, match=f"data.bands={wanted}"):
        select(wanted)


def test_nanometres_need_wavelengths():
    with pytest.raises(UserError, match="has no wavelengths"):
        select("400-700nm", None)
