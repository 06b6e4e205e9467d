"""What the tables of all papers share."""

import pytest

from experiments.reproduce.__main__ import main, parse
from hsijax import UserError
from hsijax import config as configs
from hsijax.inference import weights


def test_only_the_papers_preset_with_no_changes_goes_without_a_caveat(capsys):
    table, run = parse(["cos2a", "ii"])
    run.show("Table II", ["PSNR", "SSIM"], {"ours": [31.256, 0.91234]}, {"theirs": ["35.1", None]})
    assert (table, run.preset) == ("2", "paper")
    assert capsys.readouterr().out.strip().splitlines()[-2:] == [
        "| ours | measured here | 31.26 | 0.9123 |",
        "| theirs | the paper | 35.1 |  |",
    ]
    _, run = parse(["cos2a", "2", "--preset=smoke", "--config.steps=3"])
    run.show("Table II", [], {}, {})
    assert "The preset is smoke, not the paper's.\n- These keys" in capsys.readouterr().out
    assert run.config({"steps": 5, "seed": 2}).steps == 3 and run.config({"seed": 2}).seed == 2


def test_given_weights_bring_their_preset_and_are_not_trained(tmp_path):
    stored = configs.flatten(configs.load("inss:smoke", {"predict.views": 2}))
    weights.save(
        path := tmp_path / "w.npz", weights.Weights("inss", stored, {"w": 0}, {"steps": 9})
    )
    _, run = parse(["inss", "1", f"--weights={path}", f"--workdir={tmp_path}/run"])
    config, trained = run.model()
    assert (config.preset, config.predict.views, trained.facts["steps"]) == ("smoke", 2, 9)
    assert not (tmp_path / "run").exists()
    with pytest.raises(UserError, match="holds weights for inss, not ubf"):
        parse(["ubf", "1", f"--weights={path}"])


@pytest.mark.parametrize("method", configs.built_in())
def test_a_table_that_the_paper_lacks_is_refused(method, capsys):
    assert main([method, "12"]) == 2
    assert f"{method} has no table 12. Choose from " in capsys.readouterr().err
