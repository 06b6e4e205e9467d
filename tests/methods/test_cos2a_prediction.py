import logging
import re

import numpy as np
import pytest
import rasterio
import spectral
from scipy import ndimage, stats

import hsijax
from hsijax.evaluation import metrics
from hsijax.methods.cos2a import evaluation, prediction, subspace
from hsijax.sensors import aviris, sentinel2
from hsijax.sensors.blocks import Degradation
from hsijax.sensors.spectral import nearest_bands, response
from tests.scenes import PLACE, delivered, pair, sentinel


@pytest.fixture(scope="module")
def model():
    return hsijax.load("cos2a")


@pytest.fixture(scope="module")
def told():
    """With stated optics, which are then the same for every part of a scene."""
    return hsijax.load("cos2a", {"predict.blur": 0, "predict.shift": 0})


@pytest.fixture(scope="module")
def cube(model):
    return model.predict(sentinel())


def psnr(model, scene):
    """Without the border, where a displaced band has no measurement."""
    return metrics.psnr(pair().cube[3:-3, 3:-3], model.predict(scene).data[3:-3, 3:-3])


def test_the_shipped_weights_are_small_and_say_what_they_are_for(model):
    assert prediction.SHIPPED.stat().st_size < 5e6
    assert model.weights.facts["input_bands"][8] == "B8A"
    assert len(model.weights.facts["output_wavelengths_nm"]) == 172


@pytest.mark.parametrize("blurs", [(0, 0, 0, 0), (3, 0.8, 2, 1.1)])
def test_the_shipped_weights_beat_sharpening_and_ridge(blurs, model):
    bands = delivered(pair().sharp, blurs)
    cube = model.predict(sentinel(bands))
    baseline = evaluation.baselines(bands)[evaluation.BEST_BASELINE]
    ours, theirs = (metrics.score(pair().cube, data) for data in (cube.data, baseline))
    assert ours["psnr"] > theirs["psnr"] + 0.5 and ours["sam"] < theirs["sam"]
    assert cube.data.dtype == np.float32 and cube.data.min() >= 0
    assert (cube.crs, cube.transform) == (PLACE["crs"], PLACE["transform"])


def test_displaced_bands_land_on_the_grid_of_b02_unless_that_is_switched_off(model):
    in_place, moved = (sentinel(delivered(pair().sharp, shift=s)) for s in ((0, 0), (-1, 1)))
    assert psnr(model, moved) > psnr(model, in_place) - 0.7
    assert psnr(hsijax.load("cos2a", {"predict.shift": 0}), moved) < psnr(model, moved) - 2
    assert psnr(hsijax.load("cos2a", {"predict.blur": 0}), moved) < psnr(model, moved) - 0.5


@pytest.mark.parametrize(
    ("band", "gain", "place"), [(9, 1.3, [890, 942, 1000]), (7, 0.92, [783, 822, 861])]
)
def test_a_band_in_error_makes_no_bump_or_dip(band, gain, place, model):
    def stray(cube):
        left, middle, right = np.moveaxis(
            cube[..., nearest_bands(aviris.WAVELENGTHS, np.array(place))], -1, 0
        )
        return (2 * middle / (left + right))[pair().sharp[..., 8] > 0.1]

    bands = delivered(pair().sharp)
    bands[..., band] *= gain
    error = stray(model.predict(sentinel(bands)).data) - stray(pair().cube)
    assert abs(np.median(error)) < 0.2 * abs(gain - 1)


@pytest.mark.parametrize("platform", ["2A", "2B"])
def test_the_cube_explains_what_its_own_platform_saw(platform, model):
    def seen_by(name, data):
        matrix = response(sentinel2.curves(name), aviris.WAVELENGTHS)
        return Degradation(matrix, sentinel2.BLOCKS)(data)

    observed = seen_by(platform, pair().cube)
    scene = hsijax.Cube(observed, band_names=sentinel2.BANDS, curves=sentinel2.curves(platform))
    result = model.predict(scene).data
    misfit = {n: (seen_by(n, result) - observed)[..., [5, 11]].std() for n in ("2A", "2B")}
    assert min(misfit, key=misfit.get) == platform and misfit[platform] < 4e-3


def test_tiles_leave_no_seams(model, monkeypatch):
    scene = sentinel(delivered(pair().sharp, shift=(1, -1)))
    whole = model.predict(scene)
    monkeypatch.setattr(subspace, "TILE", 24)
    np.testing.assert_allclose(model.predict(scene).data, whole.data, atol=3e-4)


def test_bilinear_bands_give_the_same_cube(model):
    bands = delivered(pair().sharp)
    resampled, coarse = bands.copy(), bands[::2, ::2, sentinel2.BANDS_20M]
    resampled[..., sentinel2.BANDS_20M] = ndimage.zoom(
        coarse, (2, 2, 1), None, 1, "nearest", grid_mode=True
    )
    copied, interpolated = (model.predict(sentinel(each)).data for each in (bands, resampled))
    assert metrics.rmse(copied, interpolated) < 3e-4


def test_an_odd_crop_off_the_grid_agrees_with_the_whole(told):
    cube = told.predict(sentinel())
    crop = told.predict(sentinel(pair().sentinel[1:, 4:-3])).data
    assert crop.shape == (47, 65, 172) and np.isfinite(crop).all()
    assert metrics.rmse(cube.data[13:, 16:-15], crop[12:, 12:-12]) < 2e-4


def test_no_data_stays_and_does_not_spread(told):
    cube, holed = told.predict(sentinel()), sentinel()
    holed.data[10, 11] = holed.data[30:, :9] = holed.data[5, 60, 2] = np.nan
    result = told.predict(holed).data
    gaps = np.isnan(holed.data).any(axis=-1)
    np.testing.assert_array_equal(np.isnan(result), np.repeat(gaps[..., None], 172, axis=-1))
    assert metrics.rmse(cube.data, result) < 2e-3
    assert metrics.rmse(cube.data[18:, 24:], result[18:, 24:]) < 1e-4  # away from the gaps
    assert np.isnan(told.predict(sentinel(holed.data * np.nan)).data).all()


@pytest.mark.parametrize("value", [1e-4, 0.2, -0.01])
def test_one_flat_pixel_gives_a_spectrum(value, model):
    result = model.predict(sentinel(np.full((1, 1, 12), value))).data
    np.testing.assert_allclose(result, np.full((1, 1, 172), max(value, 0)), atol=0.04)


def test_uncertainty_follows_the_error_and_flags_what_nature_lacks():
    scene = sentinel()
    scene.data[:6, :6] = np.resize([0.6, 0.02], 12)
    outputs = hsijax.load("cos2a", {"predict.uncertainty": True}).predict_all(scene)
    expected, strange = np.moveaxis(outputs["uncertainty"].data, -1, 0)
    actual = metrics.pixel_rmse(pair().cube, outputs["cube"].data)
    assert stats.spearmanr(expected[12:].ravel(), actual[12:].ravel()).statistic > 0.4
    assert strange[:6, :6].all() and strange[12:].mean() < 0.01


def test_missing_bands_are_named_and_raise_the_uncertainty(caplog):
    model = hsijax.load("cos2a", {"predict.uncertainty": True})
    bands, errors, doubts = delivered(pair().sharp), [], []
    coarse = [b for b in sentinel2.BANDS if b not in sentinel2.REQUIRED]
    for missing in ([], ["B01", "B09"], ["B01", "B09", "B11"], coarse):
        caplog.clear()
        outputs = model.predict_all(sentinel(bands, without=missing))
        warnings = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
        assert [f"lacks {', '.join(missing)}." in text for text in warnings] == [True] * bool(
            missing
        )
        errors.append(metrics.rmse(pair().cube, outputs["cube"].data))
        doubts.append(outputs["uncertainty"].data[..., 0].mean())
    assert (np.diff(doubts) > 0).all()
    assert errors[1] < 1.15 * errors[0] and errors[3] < 0.08


@pytest.mark.parametrize("name", ["cube.tif", "cube.img"])
def test_other_tools_read_back_the_commands_output(name, cube, command, tmp_path, capsys):
    hsijax.write(tmp_path / "scene.tif", sentinel())
    flags = f"--input={tmp_path}/scene.tif", f"--output={tmp_path}/{name}"
    assert command("--config=cos2a", *flags, "--config.predict.uncertainty") == 0
    messages = capsys.readouterr().err
    assert re.search(r"B11 and B12: blur \S+ \(estimated\), shift \S+ down", messages)
    assert "shipped weights" in messages and "48 x 72 pixels, 172 bands, 1." in messages
    assert hsijax.read(tmp_path / name.replace(".", ".uncertainty.")).data.shape == (48, 72, 2)

    with rasterio.open(tmp_path / name) as file:
        assert (file.dtypes[0], file.crs, file.transform) == ("int16", *PLACE.values())
        wavelengths = [float(file.tags(band)["wavelength"]) for band in file.indexes]
        values = np.moveaxis(file.read(), 0, -1) * file.scales
    np.testing.assert_allclose(wavelengths, aviris.WAVELENGTHS)
    np.testing.assert_allclose(values, cube.data, atol=5.1e-5)
    if name.endswith(".img"):
        image = spectral.open_image(str(tmp_path / "cube.hdr"))
        np.testing.assert_allclose(image.bands.centers, aviris.WAVELENGTHS)
        np.testing.assert_allclose(np.asarray(image.load()), cube.data, atol=5.1e-5)


def test_exported_weights_predict_alike_and_other_bands_are_refused(model, cube, tmp_path):
    model.export(tmp_path / "mine.npz")
    again = hsijax.load(tmp_path / "mine.npz")
    np.testing.assert_array_equal(again.predict(sentinel()).data, cube.data)
    again.weights.facts["input_bands"].reverse()
    with pytest.raises(hsijax.UserError, match="other input bands"):
        again.predict(sentinel())
