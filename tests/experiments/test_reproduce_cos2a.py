"""COS2A's Table II, on stand-ins."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from experiments.reproduce import cos2a
from experiments.reproduce.__main__ import main
from hsijax.inference import weights
from tests.scenes import pair


def test_the_split_holds_out_ten_cubes_of_each_land_type():
    root, sizes = Path("data"), {"city": 102, "farm": 200, "lake": 144, "mountain": 200}
    cubes = [root / kind / f"{n}.mat" for kind, size in sizes.items() for n in range(size)]
    parts = cos2a.split(root, cubes)
    assert parts == cos2a.split(root, cubes)
    assert sorted(path for part in parts.values() for path in part) == sorted(cubes)
    for part in ("validation", "test"):
        assert [path.parent.name for path in parts[part]] == np.repeat(list(sizes), 10).tolist()


def test_a_users_own_split_is_kept():
    paths = [Path(f"data/{part}/farm/a.mat") for part in ("train", "val", "test")]
    assert list(cos2a.split(Path("data"), paths).values()) == [[path] for path in paths]


def test_table_2_runs_on_cubes_in_counts(tmp_path, capsys):
    for seed, name in enumerate(("city/a", "city/b", "farm/a", "farm/b")):
        (path := tmp_path / f"data/{name}.mat").parent.mkdir(parents=True, exist_ok=True)
        savemat(path, {"X": np.rint(pair(16, 18, seed).cube[:, :16] * 1e4)})
    small = "steps=2", "model.stages=1", "model.blocks=0", "model.width=4", "predict.convex=false"
    flags = "--preset=paper_cpu", f"--data={tmp_path}/data", f"--workdir={tmp_path}/run"
    assert main(["cos2a", "II", *flags, *(f"--config.{key}" for key in small)]) == 0

    output = capsys.readouterr().out
    cells = [line.strip("| ").split(" | ") for line in output.splitlines()]
    rows = {row[0]: np.array(row[2:], float) for row in cells if "measured here" in row}
    both = rows["city: hsijax"] + rows["farm: hsijax"]
    assert rows["Average: hsijax"] == pytest.approx(both / 2, abs=0.011)
    assert rows["Average, truth not calibrated: sharpening and ridge"][0] > 20
    assert rows["Average: hsijax"][2] != rows["Average, truth not calibrated: hsijax"][2]
    assert "| Average: COS2A | the paper | 35.01 | 2.50 | 0.0115 |" in output
    assert "there are 4, and the first is 16 x 16 x 172" in output
    stored = weights.load(tmp_path / "run/model").config
    trained, scored = (
        {link.resolve() for link in Path(stored[key]).rglob("*.mat")}
        for key in ("data.train", "data.eval")
    )
    assert len(trained) == len(scored) == 2 and not trained & scored


def test_missing_data_is_named(tmp_path, capsys):
    assert main(["cos2a", "2", f"--data={tmp_path}"]) == 2
    assert "Obtain the 646 AVIRIS cubes" in capsys.readouterr().err
