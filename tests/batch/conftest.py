from pathlib import Path

import pytest

from hsijax.api import Model
from hsijax.errors import UserError


@pytest.fixture
def converted(tmp_path, monkeypatch):
    """Scenes a to d, and a quick stand-in for the model. Lists each call's source and config."""
    monkeypatch.chdir(tmp_path)
    Path("scenes").mkdir()
    for name in "abcd":
        Path(f"scenes/{name}.tif").write_text(name)
    calls = []

    def convert(model, source, output, *, overwrite):
        calls.append((source, model.config))
        output.parent.mkdir(exist_ok=True)
        for file in (output.with_suffix(".quicklook.png"), output):
            if file.exists() and not overwrite:
                raise UserError(f"{file} exists.")
            file.write_text("new")

    monkeypatch.setattr(Model, "convert", convert)
    return calls
