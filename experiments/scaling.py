"""Estimates the size of each published training step without running it, as in docs/scaling.md.

python -m experiments.scaling [case ...]
"""

import sys
import tempfile
from collections.abc import Iterable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

import hsijax
from experiments import measure
from hsijax import config as configs
from hsijax import methods
from hsijax.inference.weights import Weights
from hsijax.sensors import aviris
from hsijax.training import loop

# Each case: the method, the bands of its paper's cubes, and config keys.
CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "cos2a": ("cos2a", 172, {}),
    "rdn_dl": ("rdn_dl", 162, {}),
    "inss": ("inss", 172, {"library": "embedded"}),
    "ipnet": ("ipnet", 172, {}),
    "ddpm": ("ubf", 59, {"generator": "ddpm"}),
    "stylegan3": ("ubf", 59, {"generator": "stylegan3"}),
    "vdvae": ("ubf", 59, {"generator": "vdvae"}),
}


class Step(NamedTuple):
    """The loop's update with abstract arguments, ready to be lowered for any platform."""

    traced: jax.stages.Traced
    parameters: int
    batch: int
    input_bytes: int


def paper_steps(case: str, overrides: dict[str, Any]) -> list[Step]:
    """Each stage of a case's `:paper` preset. The loop is stood in for, and gives zero weights."""
    method, bands, keys = CASES[case]
    steps, earlier = [], set()

    def fit(task: loop.Task, config: Any, *_: object, **__: object) -> Weights:
        init, update = loop.jitted(task, config, jax.sharding.Mesh(jax.devices()[:1], ("data",)))
        state = jax.eval_shape(init)
        batch = jax.tree.map(
            lambda part: jax.ShapeDtypeStruct((config.batch_size, *part.shape), part.dtype),
            task.examples[0],
        )
        zeros = task.export(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state))
        leaves = jax.tree.leaves_with_path({k: v for k, v in zeros.items() if k not in earlier})
        earlier.update(zeros)  # A later stage exports these again.
        count = sum(leaf.size for path, leaf in leaves if "params" in jax.tree_util.keystr(path))
        held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((state, batch)))
        steps.append(Step(update.trace(state, batch, 0), count, config.batch_size, held))
        return Weights(method, configs.flatten(config), zeros, task.facts | {"steps": 0})

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(loop, "fit", fit):
        rng = np.random.default_rng(0)
        cube = rng.dirichlet(np.ones(8), (256, 256)) @ rng.random((8, bands))
        wavelengths = aviris.WAVELENGTHS if bands == 172 else np.linspace(400, 700, bands)
        hsijax.write(f"{folder}/cube.tif", hsijax.Cube(cube, wavelengths=wavelengths))
        config = configs.load(f"{method}:paper", keys | overrides | {"data.train": folder})
        methods.training(method).train(config, None)
    return steps


def peak_bytes(program: Jaxpr) -> int:
    """The most that is alive at once, were the operations run in order with none fused."""

    def size(variables: Iterable[Any]) -> int:
        return sum(v.aval.size * v.aval.dtype.itemsize for v in variables)

    last_use = {id(v): i for i, equation in enumerate(program.eqns) for v in equation.invars}
    last_use |= {id(v): len(program.eqns) for v in program.outvars}
    alive = peak = 0
    made = set()
    for i, equation in enumerate(program.eqns):
        inner = map(peak_bytes, jaxprs_in_params(equation.params))
        peak = max(peak, alive + max([size(equation.outvars), *inner]))
        kept = [v for v in equation.outvars if id(v) in last_use]
        made.update(map(id, kept))
        spent = {id(v): v for v in equation.invars if id(v) in made and last_use[id(v)] == i}
        alive += size(kept) - size(spent.values())
    return peak


def main() -> None:
    rows = []
    for case in sys.argv[1:] or CASES:
        for plain, sparing in zip(
            *(paper_steps(case, {"remat": r}) for r in (False, True)), strict=True
        ):
            operations = plain.traced.lower().cost_analysis()["flops"]
            gigabytes = [
                (step.input_bytes + peak_bytes(step.traced.jaxpr.jaxpr)) / 1e9
                for step in (plain, sparing)
            ]
            rows.append(
                [
                    case,
                    f"{plain.parameters:,}",
                    plain.batch,
                    f"{operations / 1e12:.2f}",
                    *(f"{g:.1f}" for g in gigabytes),
                ]
            )
    measure.print_table(["Step", "Parameters", "Batch", "TFLOP", "GB", "GB with remat"], rows)


if __name__ == "__main__":
    main()
