"""Reflectance spectra to build scenes from, balanced by kind and varied at random."""

import csv
import dataclasses
import importlib.util
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hsijax import io
from hsijax.data import optics
from hsijax.data.optics import Spectra, Wavelengths
from hsijax.errors import UserError
from hsijax.sensors.spectral import nearest_bands, smooth_covariance

KINDS = ("vegetation", "dry", "soil", "built", "water", "snow", "other")

_EARTHLIB_KINDS = {
    "vegetation": "vegetation",
    "npv": "dry",
    "burned": "dry",
    "bare": "soil",
    "built": "built",
}

# Where oxygen, water vapour and carbon dioxide absorb, in nm.
_GASES = np.array([(755, 772), (808, 838), (890, 995), (1085, 1195), (1320, 1490), (1770, 2080)])


@dataclasses.dataclass(frozen=True, eq=False)
class Materials:
    """For each of `KINDS`, groups of spectra. A draw picks a group first, so small ones count."""

    wavelengths: Wavelengths
    groups: dict[str, list[Spectra]]
    wiggles: Float[np.ndarray, "modes bands"]

    def draw(self, rng: np.random.Generator, kinds: list[str]) -> Spectra:
        """One spectrum of each given kind, changed as light, moisture and structure would."""
        count = len(kinds)
        spectra = np.stack([self._pick(rng, kind) for kind in kinds])
        is_plant, is_soil = (np.equal(kinds, kind)[:, None] for kind in ("vegetation", "soil"))

        # Live canopies hold dead matter, and scatter light more than once.
        dead = np.stack([self._pick(rng, "dry") for _ in kinds])
        spectra += is_plant * 0.4 * rng.random((count, 1)) ** 2 * (dead - spectra)
        peak = spectra.max(axis=1, keepdims=True)
        spectra = peak * (spectra / peak) ** rng.lognormal(0, 0.12, (count, 1))

        film = 4e-3 * rng.standard_normal((count, 1))
        logarithm = film * np.sqrt(optics.water_absorption(self.wavelengths))
        roughness = optics.log_uniform(rng, 0.02, 0.15, count, 1)
        logarithm += roughness * rng.standard_normal((count, len(self.wiggles))) @ self.wiggles
        # Soil was measured dry and sieved, which is brighter than in the field.
        logarithm += rng.normal(np.where(is_soil, -0.4, -0.1), 0.25)
        spectra *= np.exp(logarithm)
        return (spectra / np.maximum(spectra.max(axis=1, keepdims=True), 1)).astype(np.float32)

    def _pick(self, rng: np.random.Generator, kind: str) -> Wavelengths:
        group = self.groups[kind][rng.integers(len(self.groups[kind]))]
        return group[rng.integers(len(group))]


def load(
    wavelengths: Wavelengths, library: io.Library | None = None, pixels: Sequence[io.Library] = ()
) -> Materials:
    """earthlib's spectra and modelled water, snow and cloud, with any others that are given.

    A `library` was measured on the ground, and `pixels` through the air.
    """
    rng = np.random.default_rng(0)
    groups: dict[str, list[Spectra]] = {kind: [] for kind in KINDS}
    groups["water"].append(optics.water(rng, 2000, wavelengths))
    groups["snow"].append(optics.snow_and_cloud(rng, 500, wavelengths))

    spectra, labels = earthlib(wavelengths)
    for label, kind in _EARTHLIB_KINDS.items():
        groups[kind].append(_usable(spectra[labels == label]))
    groups["other"].append(_usable(spectra))
    others = [] if library is None else [_measured(library, wavelengths)]
    if pixels:
        sets = [_measured(each, wavelengths) for each in pixels]
        if not all(map(len, sets)):
            raise UserError(
                f"A library of pixels has no positive spectrum from {wavelengths.min():.0f} to "
                f"{wavelengths.max():.0f} nm. Leave it out of --config.data.spectra."
            )
        shape = max(map(len, sets)), len(wavelengths)  # They make one group, in equal shares.
        pooled = np.vstack([np.resize(each, shape) for each in sets])
        others.append(_cleaned(pooled, _usable(spectra), wavelengths))
    for each in others:
        for kind, found in _sort(each, wavelengths).items():
            groups[kind] += [found] if len(found) else []
    return Materials(wavelengths, groups, _wiggles(wavelengths))


def earthlib(wavelengths: Wavelengths) -> tuple[Spectra, np.ndarray]:
    """The 7,261 spectra of the earthlib package, and the class of each."""
    package = importlib.util.find_spec("earthlib")  # Importing it would load pandas.
    assert package is not None and package.origin is not None
    folder = Path(package.origin).parent / "data"
    with (folder / "spectra.csv").open(encoding="utf-8", newline="") as table:
        labels = np.array([row["LEVEL_2"] for row in csv.DictReader(table)])
    return io.read_library(folder / "spectra.sli").resample(wavelengths), labels


def _measured(library: io.Library, wavelengths: Wavelengths) -> Spectra:
    """The spectra that cover these wavelengths."""
    spectra = library.resample(wavelengths)
    assert library.wavelengths is not None
    measured = np.isfinite(library.spectra)[:, nearest_bands(library.wavelengths, wavelengths)]
    return _usable(spectra[measured.mean(axis=1) > 0.85])


def _cleaned(pixels: Spectra, ground: Spectra, wavelengths: Wavelengths) -> Spectra:
    """Takes from image pixels what atmospheric correction left in them.

    A pixel becomes its most likely value under the statistics of spectra measured on the `ground`.
    Its bands count for little where gases absorb, so a leaf's own absorption there is inferred
    from the rest of its spectrum.
    """
    in_gas = ((_GASES[:, :1] < wavelengths) & (wavelengths < _GASES[:, 1:])).any(axis=0)
    shapes = ground / ground.mean(axis=1, keepdims=True)
    covariance = shapes.T @ shapes / len(shapes) + 0.01 * smooth_covariance(wavelengths, 0.4)
    noise = np.diag(np.where(in_gas, 1.0, 0.02) ** 2)
    gain = np.linalg.solve(covariance + noise, covariance)
    return np.maximum(pixels @ gain, 1e-3).astype(np.float32)


def _sort(spectra: Spectra, wavelengths: Wavelengths) -> dict[str, Spectra]:
    """Tells plants and snow from the rest by their spectra, since libraries name things freely."""
    green, red, edge, near, wet, short, far = spectra[
        :, nearest_bands(wavelengths, np.array([550, 675, 750, 860, 1460, 1650, 2200]))
    ].T
    plant = (edge > 1.25 * red) & (edge - red > 0.55 * (near - red)) & (near > 1.5 * green)
    plant &= (wet < 0.95 * short) & (far < short) & (green < 0.3)
    snow = (green > 0.3) & (short < 0.2 * green) & (near > 0.7 * green)
    return {"vegetation": spectra[plant], "snow": spectra[snow], "other": spectra[~plant & ~snow]}


def _usable(spectra: Spectra) -> Spectra:
    """Leaves out spectra with dropouts, which field instruments write as zeros."""
    return spectra[(spectra > 1e-3).all(axis=1)]


def _wiggles(wavelengths: Wavelengths) -> Float[np.ndarray, "modes bands"]:
    """The modes of a Gaussian process of unit variance, smooth over octaves of wavelength."""
    variances, modes = np.linalg.eigh(smooth_covariance(wavelengths, 0.4))
    return (modes[:, -32:] * np.sqrt(variances[-32:])).T
