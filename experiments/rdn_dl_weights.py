"""Trains the RDN-DL network that ships with the package. It needs no data.

python -m experiments.rdn_dl_weights
"""

import argparse
from pathlib import Path

from hsijax import config as configs
from hsijax.batch.process import tune_process
from hsijax.inference import weights
from hsijax.methods.rdn_dl import general, prediction
from hsijax.training import loop

KEYS = {
    "steps": 11_000,
    "batch_size": 2,
    "optimizer.learning_rate": 3e-3,
    "model.kind": "general",
    "model.width": 64,
    "model.growth": 32,
    "model.blocks": 3,
    "model.layers": 3,
    "data.maps": 1000,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=prediction.SHIPPED)
    parser.add_argument("--workdir", type=Path, help="for checkpoints, to resume from")
    flags = parser.parse_args()
    tune_process()
    config = configs.load("rdn_dl", KEYS)
    weights.save(flags.output, loop.fit(general.task(config), config, flags.workdir))


if __name__ == "__main__":
    main()
