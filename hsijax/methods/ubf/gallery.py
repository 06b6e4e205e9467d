"""The report's pictures of samples, and the search that would show copying."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from hsijax.cube import Cube
from hsijax.evaluation import colour, figures
from hsijax.evaluation.report import Figure
from hsijax.inference.weights import Weights
from hsijax.methods.ubf.modes import Crops
from hsijax.methods.ubf.prediction import as_cube
from hsijax.methods.ubf.sources import Pool
from hsijax.methods.ubf.unmixer import Unmixer

Image = Float[np.ndarray, "rows columns channels"]

COLUMNS = 8
_SEARCHED_PIXELS = 2**24
_WINDOW = 256


def draw(
    weights: Weights, samples: Crops, training: Pool, sensed: Pool, rng: np.random.Generator
) -> list[Figure]:
    """Figures of generated abundances, beside the training data unmixed and as it was `sensed`."""
    unmixer, size, shown = Unmixer.of(weights), samples.shape[1], samples[:COLUMNS]
    endmembers = unmixer.arrays["endmembers"]
    colours, real = unmixer.three_bands(endmembers), training.crops(rng, 8 * COLUMNS, size)[0]
    limits = colour.stretch(Cube(np.concatenate(real) @ colours), colour.TRUE_COLOUR)

    def pictures(crops: Crops) -> list[np.ndarray]:
        return [colour.composite(Cube(crop), colour.TRUE_COLOUR, limits) for crop in crops]

    grid = [("generated", pictures(row @ colours)) for row in _rows(samples, 4)]
    grid += [("real", pictures(row)) for row in _rows(sensed.crops(rng, 2 * COLUMNS, size)[0], 2)]
    tops = np.maximum(shown.max(axis=(0, 1, 2)), 0.01)
    maps = [(f"{n + 1}: to {top:.2f}", list(shown[..., n] / top)) for n, top in enumerate(tops)]
    spectra = {
        "Endmembers": endmembers,
        "Generated pixels": samples[:32, size // 2, size // 2] @ endmembers,
        "Training pixels, unmixed and mixed": real[:32, size // 2, size // 2] @ endmembers,
    }
    side = max(_WINDOW, 2 * size)
    windows = itertools.islice(_windows(training, side, size), max(_SEARCHED_PIXELS // side**2, 1))
    closest = nearest(shown @ colours, (window @ colours for window in windows))
    return [
        figures.gallery("Samples", "The first samples, and training crops, in one stretch.", grid),
        figures.gallery(
            "Abundances",
            "A row for each endmember, from 0 (dark) to the value beside it.",
            [grid[0], *maps],
        ),
        figures.spectral_panels(
            "Spectra",
            "The endmembers, and the centre pixels of samples and of training crops.",
            {name: as_cube(weights, values[None]) for name, values in spectra.items()},
        ),
        figures.gallery(
            "Nearest training crops",
            "The closest crop at any position, under any flip or quarter turn, in up to the first "
            f"{_SEARCHED_PIXELS // side**2} training windows of {side} x {side} pixels. A sample "
            "that copied the training data would look like the crop below it.",
            [grid[0], ("nearest real", pictures(closest))],
        ),
    ]


def nearest(crops: Crops, images: Iterable[Image]) -> Crops:
    """For each crop, the square of least squared difference in any image, turned to match it."""
    count, size = crops.shape[:2]
    centre = crops.mean(axis=(0, 1, 2))  # Small numbers keep float32 sums exact enough.
    views = np.stack([np.rot90(x, n, (1, 2)) for x in (crops, crops[:, ::-1]) for n in range(4)], 1)
    found, least = np.full_like(crops, np.nan), np.full(count, np.inf)
    shape, kernels = (0, 0), np.empty(0)
    for image in images:
        if shape != image.shape[:2]:
            shape = image.shape[:2]
            kernels = fft.rfft2(np.moveaxis(views - centre, -1, 0), shape).conj()
        valid = np.s_[..., : shape[0] - size + 1, : shape[1] - size + 1]
        corner = {"size": size, "origin": -(size // 2)}
        gaps = ndimage.maximum_filter(np.isnan(image).any(axis=-1), **corner)
        centred = np.nan_to_num(image - centre)
        energies = size**2 * ndimage.uniform_filter(np.sum(centred**2, axis=-1), **corner)
        spectra = fft.rfft2(np.moveaxis(centred, -1, 0))
        products = fft.irfft2(sum(map(np.multiply, kernels, spectra)), shape)
        for index, distances in enumerate((np.where(gaps, np.inf, energies) - 2 * products)[valid]):
            view, top, left = map(int, np.unravel_index(distances.argmin(), distances.shape))
            if distances[view, top, left] < least[index]:
                least[index] = distances[view, top, left]
                match = np.rot90(image[top : top + size, left : left + size], -view)
                found[index] = match[::-1] if view >= 4 else match
    return found


def _windows(pool: Pool, side: int, size: int) -> Iterator[Image]:
    """Parts of the images, which overlap so that every crop of `size` lies in one."""
    for scene in pool.scenes:
        spans = (
            [slice(at, min(at + side, n)) for at in range(0, n - size + 1, side - size + 1)]
            for n in scene.shape[:2]
        )
        yield from itertools.starmap(scene.window, itertools.product(*spans))


def _rows(crops: Crops, count: int) -> Crops:
    """Up to `count` full rows of a gallery."""
    count = min(count, len(crops) // COLUMNS)
    return crops[: count * COLUMNS].reshape(count, COLUMNS, *crops.shape[1:])
