import numpy as np
import pytest

import hsijax
from hsijax import io
from hsijax.data import folders, materials, optics
from hsijax.data.crops import random_crop
from hsijax.data.landscapes import Landscapes
from hsijax.data.leaves import Leaves
from hsijax.data.samples import indian_pines
from hsijax.sensors.aviris import WAVELENGTHS
from hsijax.sensors.spectral import nearest_bands

GREEN, NEAR, SHORT = nearest_bands(WAVELENGTHS, [560, 860, 1600])


def test_leaves_cover_everything_and_early_ones_lie_on_top():
    labels = Leaves(8, 8).cover(np.random.default_rng(0), 64)
    areas = np.bincount(labels.ravel())
    assert labels.min() == 0 and areas.max() < 110
    assert areas[:20].mean() > 3 * areas[len(areas) // 2 :].mean()


def test_water_is_dark_in_the_infrared_and_snow_in_the_short_wave():
    rng = np.random.default_rng(0)
    water, snow = (f(rng, 200, WAVELENGTHS) for f in (optics.water, optics.snow_and_cloud))
    assert (water[:, SHORT] < 0.04).all() and (water[:, GREEN] > water[:, SHORT]).all()
    assert (snow[:, GREEN] > 0.5).all() and (snow[:, SHORT] < 0.8 * snow[:, GREEN]).all()


def test_a_library_is_sorted_by_its_spectra_and_partial_ones_are_left_out():
    spectra, labels = materials.earthlib(WAVELENGTHS)
    plant, soil = spectra[labels == "vegetation"][0], spectra[labels == "bare"][0]
    partial = np.where(WAVELENGTHS < 1000, np.nan, soil)
    library = io.Library(np.stack([soil, plant, partial]), WAVELENGTHS, ("a", "b", "c"))
    groups = materials.load(WAVELENGTHS, library).groups
    np.testing.assert_allclose(groups["vegetation"][-1], [plant])
    np.testing.assert_allclose(groups["other"][-1], [soil])


def test_real_pixels_lose_the_airs_absorption_and_keep_the_leafs():
    spectra, labels = materials.earthlib(WAVELENGTHS)
    plant = spectra[labels == "vegetation"][0]
    vapour = np.exp(-0.5 * ((WAVELENGTHS - [[820], [940], [1135]]) / 12) ** 2)
    seen = io.Library(plant[None] * (1 - [0.1, 0.4, 0.4] @ vapour), WAVELENGTHS, ("a",))
    [cleaned] = materials.load(WAVELENGTHS, pixels=[seen]).groups["vegetation"][-1]
    np.testing.assert_allclose(cleaned, plant, atol=0.02 * plant.max())
    shoulder, water = nearest_bands(WAVELENGTHS, [900, 975])
    depth = plant[shoulder] - plant[water]
    assert depth > 0 and cleaned[shoulder] - cleaned[water] == pytest.approx(depth, rel=0.3)


@pytest.mark.parametrize("flat", [False, True])
def test_landscapes_are_reflectance_and_repeat_by_seed(flat):
    photograph = np.random.default_rng(0).integers(1 if flat else 256, size=(40, 60, 3))
    landscapes = Landscapes(materials.load(WAVELENGTHS), [hsijax.Cube(photograph).as_scene()])
    cubes = np.stack([landscapes.draw(np.random.default_rng(seed), 18) for seed in range(20)])
    assert cubes.dtype == np.float32 and cubes.min() >= 0 and 0.1 < cubes[..., NEAR].mean() < 0.4
    np.testing.assert_array_equal(landscapes.draw(np.random.default_rng(3), 18), cubes[3])


def test_crops_avoid_gaps_or_say_why_they_cannot():
    data, rng = np.ones((10, 30, 2)), np.random.default_rng(0)
    data[:, 12:] = np.nan
    scene = hsijax.Cube(data).as_scene("holes.tif")
    assert all(random_crop(rng, scene, 8).sum() == 128 for _ in range(10))
    data[:, 5] = np.nan
    with pytest.raises(hsijax.UserError, match=r"holes\.tif has no data"):
        random_crop(rng, hsijax.Cube(data).as_scene("holes.tif"), 8)
    with pytest.raises(hsijax.UserError, match="too few for crops of 11"):
        random_crop(rng, scene, 11)


def test_files_beyond_the_memory_budget_are_read_on_demand(tmp_path, monkeypatch):
    for name, value in (("a.tif", 1), ("deep/b.tif", 2)):
        hsijax.write(tmp_path / name, hsijax.Cube(np.full((4, 6, 2), value)))
    monkeypatch.setattr(folders, "MEMORY_BUDGET", 4 * 48)
    held, lazy = folders.hold(folders.find(tmp_path), io.open_scene)
    for name in ("a.tif", "deep/b.tif"):
        hsijax.write(tmp_path / name, hsijax.Cube(np.full((4, 6, 2), 9)))
    assert (held.load().data == 1).all() and (lazy.load().data == 9).all()


def test_matlab_files_beyond_the_memory_budget_are_read_only_once(tmp_path, monkeypatch):
    cubes = [np.random.default_rng(n).random((n, 6, 3), np.float32) for n in (4, 7)]
    for name, data in zip(("a.mat", "b.npz"), cubes, strict=True):
        hsijax.write(tmp_path / name, hsijax.Cube(data))
    monkeypatch.setattr(folders, "MEMORY_BUDGET", 0)
    scenes = folders.hold(paths := folders.find(tmp_path), io.open_scene)
    for path, scene, data in zip(paths, scenes, cubes, strict=True):
        path.unlink()
        np.testing.assert_array_equal(scene.window(slice(1, 4), slice(2, 5)), data[1:4, 2:5])


def test_indian_pines_has_its_wavelengths():
    cube, labels = indian_pines()
    assert cube.data.shape == (145, 145, 200) and labels.max() == 16
    np.testing.assert_allclose(cube.wavelengths[[0, -1]], [400.02, 2489.11])
