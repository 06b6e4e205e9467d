"""What every table needs: its data, our model, and a way to print it beside the paper's."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from experiments import measure
from hsijax import choosing, methods
from hsijax import config as configs
from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.inference import weights as stored
from hsijax.inference.weights import Weights
from hsijax.training import workdir as workdirs

Keys = Mapping[str, Any]
Rows = Mapping[str, Sequence[float | str | None]]  # Text is printed as it is.


@dataclasses.dataclass(frozen=True)
class Run:
    """One command.

    Attributes:
        preset: Of our model. The table's protocol and baselines do not depend on it.
        weights: Scored in place of training, if given.
        keys: The user's own config keys, which win over the table's.
        caveats: Why the figures are not comparable with the paper's. `show` prints them.
    """

    method: str
    data: Path | None
    preset: str
    weights: Weights | None
    workdir: Path
    keys: Keys = dataclasses.field(default_factory=dict)
    caveats: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(
        cls,
        method: str,
        table: str,
        data: Path | None,
        preset: str | None,
        weights: Path | None,
        workdir: Path | None,
        keys: Keys,
    ) -> "Run":
        trained = weights and stored.load(weights)
        if trained and trained.method != method:
            raise UserError(f"{weights} holds weights for {trained.method}, not {method}.")
        own = (trained.config["preset"] or "default") if trained else "paper"
        preset = preset or (own if own in configs.PRESETS else "default")
        workdir = workdir or Path("runs/reproduce") / f"{method}-{table}-{preset}"
        run = cls(method, data, preset, trained, workdir, keys)
        if (model := own if trained else preset) != "paper":
            run.differs(f"The preset is {model}, not the paper's.")
        if trained:
            steps, source = trained.facts["steps"], trained.facts.get("trained_on", "unnamed data")
            run.differs(f"The weights were given: {steps} steps on {source}.")
        if keys:
            run.differs(f"These keys were changed: {', '.join(keys)}.")
        return run

    def differs(self, caveat: str) -> None:
        """Notes, in one sentence, a way in which the data or the model is not the paper's."""
        if caveat not in self.caveats:
            self.caveats.append(caveat)

    def find(self, pattern: str, obtain: str) -> list[Path]:
        """What matches at any depth of `--data`, or a refusal that says what to `obtain`."""
        if self.data and self.data.is_file() and self.data.match(pattern):
            return [self.data]
        if found := self.data and self.data.is_dir() and sorted(self.data.rglob(pattern)):
            return found
        raise self.missing(obtain)

    def missing(self, obtain: str) -> UserError:
        where = f"{self.data} does not hold this table's data" if self.data else "--data is missing"
        return UserError(f"{where}. Obtain {obtain}, and give its folder as --data.")

    def config(self, keys: Keys | None = None) -> ConfigDict:
        """The preset with the table's keys, and then the user's."""
        spec = self.method if self.preset == "default" else f"{self.method}:{self.preset}"
        return configs.load(spec, {**(keys or {}), **self.keys})

    def model(
        self, keys: Keys | None = None, name: str = "model", scene: Scene | None = None
    ) -> tuple[ConfigDict, Weights]:
        """The given weights, or else those of the run `name`, which is trained or resumed."""
        config = self.config(keys)
        if self.weights:
            choosing.check_overrides(config, self.keys, self.weights, "the weights")
            return choosing.follow(config, {*(keys or {}), *self.keys}, self.weights), self.weights
        folder = self.workdir / name
        if earlier := workdirs.earlier_edition(folder, config):
            config = self.config({**earlier, **(keys or {})})
        with workdirs.locked(folder, config):
            workdirs.record(folder, config, scene)
            return config, methods.training(self.method).train(config, folder, scene)

    def show(self, title: str, headings: Sequence[str], ours: Rows, printed: Rows) -> None:
        """What was measured, then what the paper prints, then why the two may differ."""
        rows = [[name, "measured here", *map(_figure, row)] for name, row in ours.items()]
        rows += [[name, "the paper", *map(_figure, row)] for name, row in printed.items()]
        print(f"{title}\n")
        measure.print_table(["", "Source", *headings], rows)
        if self.caveats:
            print("Our rows are not comparable with the paper's:")
            print("".join(f"- {caveat}\n" for caveat in self.caveats), flush=True)


def _figure(value: float | str | None) -> str:
    """Two decimals, or four for a value that two would blur, such as an SSIM or an RMSE."""
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value * (1 + 1e-12):.{4 if abs(value) < 1 else 2}f}"  # 26.485 rounds up.
