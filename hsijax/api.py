"""Models as Python users hold them."""

import copy
import dataclasses
import functools
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from ml_collections import ConfigDict

from hsijax import choosing, io, methods
from hsijax import config as configs
from hsijax.cube import Cube, Scene
from hsijax.errors import UserError
from hsijax.inference import labelled, sampling, selection, streaming, weights
from hsijax.inference.tiler import MAIN, Plan
from hsijax.inference.weights import Weights
from hsijax.io import links, parts
from hsijax.io.xarrays.layout import is_xarray
from hsijax.io.xarrays.series import Series
from hsijax.training import workdir as workdirs

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A method ready to predict. Get one from `load`."""

    config: ConfigDict = dataclasses.field(repr=False)
    weights: Weights | None = dataclasses.field(repr=False)
    workdir: Path | None = None  # Keeps a per-scene fit.

    @overload
    def predict(self, cube: Cube) -> Cube: ...
    @overload
    def predict(self, cube: "DataArray | Dataset") -> "DataArray": ...
    def predict(self, cube: Any) -> Any:
        """The method's result in float32: a Cube for a Cube, and a DataArray for xarray's objects.

        That has the dimensions time (if given), wavelength, y and x. For cos2a on Dask it is lazy.
        """
        if is_xarray(cube):
            return self._predict_labelled(cube, side_outputs=False)[MAIN]
        return self.predict_all(cube)[MAIN]

    @overload
    def predict_all(self, cube: Cube) -> dict[str, Cube]: ...
    @overload
    def predict_all(self, cube: "DataArray | Dataset") -> "dict[str, DataArray]": ...
    def predict_all(self, cube: Any) -> Any:
        """The result under "cube", with whatever else the config asks for, such as uncertainty."""
        if is_xarray(cube):
            return self._predict_labelled(cube, side_outputs=True)
        if not isinstance(cube, Cube):
            raise UserError(
                f"predict takes a Cube, a DataArray or a Dataset, not {type(cube).__name__}. "
                "Use hsijax.read(path), or hsijax.Cube(array) with bands last."
            )
        scene = io.with_options(cube.as_scene(), io.ReadOptions(**self.config.input))
        return streaming.to_memory(*self._plan(scene), self.config)

    def convert(self, source: PathLike, output: PathLike, *, overwrite: bool = False) -> None:
        """From a file or URL to a file, a tile at a time, so the scene may exceed memory."""
        source, output = links.source(source), Path(output).expanduser()
        open_scene = getattr(self._method(), "open_scene", io.open_scene)
        model, area = self, functools.partial(selection.area, self.config)
        with open_scene(source, io.ReadOptions(**self.config.input, area=area)) as scene:
            if isinstance(scene, parts.Part):  # Only the area's surroundings are fetched.
                within = {"area.pixels": scene.pixels, "area.bounds": (), "area.crs": ""}
                config = configs.override(copy.deepcopy(self.config), within)
                model = dataclasses.replace(self, config=config)
            streaming.check_names(model.config, Path(links.shown(source)), output, overwrite)
            streaming.to_files(*model._plan(scene, output), model.config, output, overwrite)

    def sample(self, count: int, seed: int = 0) -> Iterator[dict[str, Cube]]:
        """New cubes from a generator, one at a time, each as `predict_all` would give it."""
        if not methods.generates(self.config) or self.weights is None:
            raise UserError(f"{self.config.method} converts an input. Use predict, not sample.")
        config = configs.override(copy.deepcopy(self.config), {"num_samples": count, "seed": seed})
        samples = methods.generation(config.method).samples(config, self.weights)
        return sampling.to_memory(samples, config)

    def export(self, path: PathLike) -> None:
        """Writes the weights as one file, which `load` and `--weights` take."""
        if self.weights is None:
            raise UserError(
                "This model fits each scene, so it has no weights to export. "
                "Predict with --workdir, and load that."
            )
        weights.save(Path(path).expanduser(), self.weights)

    def _predict_labelled(
        self, array: "DataArray | Dataset", side_outputs: bool
    ) -> "dict[str, DataArray]":
        sentinel2 = getattr(self._method(), "open_scene", None) is io.open_sentinel2
        series = Series(array, io.ReadOptions(**self.config.input), sentinel2)
        return labelled.predict(series, self._plan, self.config, side_outputs)

    def _method(self) -> methods.Prediction:
        if not methods.converts(self.config):
            raise UserError(f"{self.config.method} takes no input. Use sample, not predict.")
        return methods.prediction(self.config.method)

    def _plan(self, scene: Scene, output: Path | None = None) -> tuple[Plan, Scene]:
        method = self._method()
        scene = method.interpret(self.config, scene)
        fitted = self.weights
        if fitted is None:
            selection.area(self.config, scene)  # A wrong selection is refused before the fit.
            selection.bands(self.config, scene)
            if output and (header := getattr(method, "header", None)):
                streaming.check_space(header(self.config, scene), scene, self.config, output)
            log.info("The model learns from %s itself.", scene.name)
            if self.workdir:
                workdirs.record(self.workdir, self.config, scene)
            fitted = methods.training(self.config.method).train(self.config, self.workdir, scene)
        return method.plan(self.config, fitted, scene), scene


def load(source: PathLike, overrides: Mapping[str, Any] | None = None) -> Model:
    """A model from a built-in name such as "cos2a", a config file, a workdir or exported weights.

    `overrides` sets config keys as the command's flags do: {"output.wavelengths": "450-900"}.
    """
    name = str(source).rpartition(":")[0] if ":" in Path(source).name else str(source)
    if name.endswith(".py") or (isinstance(source, str) and name in configs.built_in()):
        config = configs.load(str(source), overrides)
        trained = choosing.shipped(config, overrides or {})
    elif (path := Path(source).expanduser()).exists():
        trained = weights.load(path)
        config = choosing.follow(configs.load(trained.method, overrides), overrides or {}, trained)
    else:
        raise UserError(
            f"{source} is not a workdir, exported weights or a built-in name "
            f"({', '.join(configs.built_in())})."
        )
    if trained:
        choosing.check_overrides(config, overrides or {}, trained, f"the weights of {source}")
    return Model(config, trained)
