import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import hsijax
from tests.io.products import digital_numbers, safe_product, zipped

ROOT = Path(__file__).parents[1]


def test_following_the_page_adds_a_method(tmp_path):
    for folder in ("hsijax", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    page = (ROOT / "docs/new_method.md").read_text()
    for name, code in re.findall(r"```python\n# (\S+)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(code)
    [commands] = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    search = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=os.environ | search, check=True)
    assert (tmp_path / "runs/denoise-smoke/report.html").exists()
    assert hsijax.read(tmp_path / "twice.tif").data.shape == (45, 145, 200)


def test_following_the_guide_plots_a_spectrum(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zipped(safe_product(tmp_path, digital_numbers((60, 120), low=1200))).rename("S2.zip")
    page = (ROOT / "docs/guide.md").read_text()
    commands = re.findall(r"```sh\nhsijax (.*?)\n```", page)
    assert [command(*line.split()) for line in commands] == [0, 0]
    assert all(Path(name).exists() for name in re.findall(r"\| `(cube\.\S+)`", page))
    [script] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    subprocess.run([sys.executable, "-c", script], check=True)
    assert Path("spectrum.png").stat().st_size > 5000


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", ROOT / "experiments/README.md", *ROOT.glob("docs/*.md")]
    links = [(p, link) for p in pages for link in re.findall(r"\]\(([^)#:]+)[)#]", p.read_text())]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]
