"""RDN-DL's Table 1, on a generated stand-in for Urban."""

from experiments.reproduce.__main__ import main
from hsijax import config as configs
from hsijax.inference import weights
from hsijax.methods.rdn_dl.benchmark import patch_scores
from hsijax.sensors.point_spread import PointSpread
from tests.methods.mixtures import ABUNDANCES, ENDMEMBERS, save_mixture


def test_the_table_keeps_the_papers_protocol_under_any_preset(tmp_path, capsys):
    save_mixture(tmp_path)
    flags = "rdn_dl", "1", f"--data={tmp_path}", f"--workdir={tmp_path}/run"
    assert main([*flags, "--preset=smoke"]) == 0
    table = capsys.readouterr().out
    truth, sensor = ABUNDANCES[:64, :80] @ ENDMEMBERS, PointSpread(4, 4.0)
    psnr = patch_scores(truth, sensor.interpolate(sensor(truth)), 4)["psnr"]
    assert f"| bicubic | measured here | {psnr:.2f} |" in table
    assert "| hsijax | measured here |" in table and "| RDN-DL | the paper | 27.78 |" in table
    assert "The data is not Urban's" in table and "not given" not in table


def test_missing_data_and_weights_for_another_blur_are_refused(tmp_path, capsys):
    assert main(["rdn_dl", "1", f"--data={tmp_path}"]) == 2
    assert "Obtain end6_groundTruth.mat" in capsys.readouterr().err
    stored, facts = configs.flatten(configs.load("rdn_dl")), {"scale": 4, "psf_sigma": 2.0}
    other = weights.Weights("rdn_dl", stored, {"w": 0}, facts | {"steps": 1})
    weights.save(tmp_path / "w.npz", other)
    flags = f"--data={save_mixture(tmp_path)}", f"--weights={tmp_path}/w.npz"
    assert main(["rdn_dl", "1", *flags]) == 2
    assert "a blur of 2, and the table for 4 and 4" in capsys.readouterr().err
