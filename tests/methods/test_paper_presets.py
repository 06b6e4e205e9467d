"""The published presets: their settings, and their steps at a size that no CPU can train."""

import re

import pytest

from experiments.scaling import CASES, paper_steps
from hsijax import config as configs

# Steps, batch, rate, Adam's betas, and the schedule with its period. UBF's follow its generator,
# and are in test_ubf_generators.py.
SCHEDULES = {
    "cos2a": (75_000, 8, 1e-4, (0.9, 0.999), "halving", 75_000),
    "rdn_dl": (125_000, 8, 1e-4, (0.9, 0.999), "constant", 0),
    "inss": (33_000, 1, 1e-4, (0.9, 0.999), "late_cosine", 6600),
    "ipnet": (30_000, 8, 1e-3, (0.0, 0.9), "constant", 0),
}
PREDICTIONS = {
    "cos2a": {"convex": True, "endmembers": 10, "known_response": False},
    "inss": {"views": 1},
    "ubf": {"sampler": "ancestral", "noise": False, "temperature": 1},
}
MILLIONS = {"ddpm": 98, "stylegan3": 29, "vdvae": 115}  # of the generators' parameters
SIZES = (
    "widths?|growth|latent|bottleneck|neurons|channel_base|channel_max|spatial|spectral"
    "|blocks|layers|stages|modules|crop|batch_size|steps|samples|checkpoint_every|remat"
    "|learning_rate|schedule|period|warmup|half_life|magnitude_decay|average_decay"
    "|tile|spacing|margin|ddpm.attention|r1_weight"  # These follow the crop.
    "|chain|ddpm.betas"  # A shorter chain takes larger steps.
    "|predict.temperature"  # It has no part in training.
)


def test_every_method_has_a_case():
    assert {method for method, _, _ in CASES.values()} == set(configs.built_in())
    assert MILLIONS.keys() <= CASES.keys()


@pytest.mark.parametrize("case", CASES)
def test_each_training_step_lowers_for_tpu_and_cuda(case):
    steps = paper_steps(case, {})
    assert len(steps) == (2 if CASES[case][0] == "ubf" else 1)
    if case in MILLIONS:
        assert round(steps[-1].parameters / 1e6) == MILLIONS[case]
    for step in steps:
        program = step.traced.lower(lowering_platforms=("tpu", "cuda")).as_text()
        assert "stablehlo.convolution" in program
        assert "callback" not in program and "xf64>" not in program


@pytest.mark.parametrize(("method", "expected"), SCHEDULES.items())
def test_the_schedule_is_the_papers(method, expected):
    config = configs.load(f"{method}:paper")
    rates = (config.optimizer[key] for key in ("learning_rate", "betas", "schedule", "period"))
    assert (config.steps, config.batch_size, *rates) == expected
    assert config.optimizer.name == "adam"


@pytest.mark.parametrize(("method", "expected"), PREDICTIONS.items())
def test_prediction_is_the_papers(method, expected):
    assert expected.items() <= configs.load(f"{method}:paper").predict.to_dict().items()


@pytest.mark.parametrize("case", CASES)
def test_the_preset_for_a_cpu_changes_only_sizes_and_rates(case):
    method, _, keys = CASES[case]
    paper, narrow = (
        configs.flatten(configs.load(f"{method}:{preset}", keys))
        for preset in ("paper", "paper_cpu")
    )
    changed = {key for key in paper if paper[key] != narrow[key]}
    assert {key for key in changed if not re.search(f"({SIZES})$", key)} == {"preset"}
    assert narrow["steps"] < paper["steps"]
