"""Writes `runs.zip`. Run it in a checkout of the release, as `python - OUTPUT < write_runs.py`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import hsijax
from hsijax import config as configs
from hsijax.data.samples import indian_pines
from hsijax.main import main

pines = indian_pines()[0].data[:20, :28]
striped = pines[..., ::25].copy()
striped[:, 10:13] = np.nan
INPUTS = {
    "rdn_dl": pines[..., ::10],
    "inss": pines[..., [29, 14, 4]],
    "ipnet": striped,
    "ubf": None,
}

with tempfile.TemporaryDirectory() as scratch:
    folder, arrays, keys = Path(scratch), {}, {}
    for method, given in INPUTS.items():
        assert main([f"--config={method}:smoke", f"--workdir={folder / method}"]) == 0
        model = hsijax.load(folder / method)
        made = next(model.sample(1))["cube"] if given is None else model.predict(hsijax.Cube(given))
        arrays |= {f"{method} output": made.data[::3, ::3, ::3]}
        arrays |= {} if given is None else {f"{method} input": given}
    for method in configs.built_in():
        for spec in (method, f"{method}:paper", f"{method}:smoke"):
            keys[spec] = list(configs.flatten(configs.load(spec)))

    for checkpoints in folder.rglob("checkpoints"):  # The last of each is enough.
        for older in sorted(checkpoints.iterdir(), key=lambda step: int(step.name))[:-1]:
            shutil.rmtree(older)
    for path in [*folder.rglob("events"), *folder.rglob("report.html"), *folder.rglob("cube.tif")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()

    hsijax.write(
        folder / "cubes/a.tif", hsijax.Cube(striped, wavelengths=np.arange(400, 1200, 100))
    )
    assert main(["--mode=prepare", f"--input={folder}/cubes", f"--output={folder}/dataset"]) == 0
    np.savez(folder / "predictions.npz", **arrays)
    (folder / "keys.json").write_text(json.dumps(keys))
    shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", folder)
