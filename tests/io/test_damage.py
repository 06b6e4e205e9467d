"""Seeded damage to each reader's files, and their text as other programs save it."""

import re

import pytest

from hsijax import UserError
from tests.io import damage

TEXT = ".xml", ".json", ".hdr", ".txt", ".dim", ".vrt"
FORMS = {
    "a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows' line ends": lambda text: (text + "\n").replace("\n", "\r\n").encode(),
    "the old Mac's line ends": lambda text: text.replace("\n", "\r").encode(),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of damaged values that overflow
@pytest.mark.parametrize("name", damage.SCENES)
def test_damage_is_refused_or_survived_and_a_cut_changes_no_value(name, tmp_path):
    path = damage.SCENES[name](tmp_path)
    truth, outcomes = damage.read(name, path).data, set()
    for seed in range(3 if name == "Hyperion" else 12):
        with damage.damaged(name, tmp_path, seed) as (how, file):
            outcomes.add(outcome := damage.outcome(name, path, truth))
            assert how is not damage.cut or outcome != "changed", (seed, file)
    assert "refused" in outcomes


@pytest.mark.parametrize(
    "name",
    [
        *("stac", "planetary", "aws", "theia", "dimap", "vrt", "envi bands", "compact"),
        *("EnMAP bil", "DESIS", "DESIS header", "Wyvern envi", "Hyperion"),
    ],
)
def test_text_reads_the_same_however_it_is_saved(name, tmp_path):
    path = damage.SCENES[name](tmp_path)
    truth = damage.read(name, path).data
    texts = {file: file.read_text() for file in tmp_path.rglob("*") if file.suffix.lower() in TEXT}
    assert texts
    for form, save in FORMS.items():
        for file, text in texts.items():
            file.write_bytes(save(text))
        assert damage.outcome(name, path, truth) == "right", form
    for case in (str.upper, str.lower):  # XML and JSON tell case apart by their standards.
        for file, text in texts.items():
            is_plain = file.suffix.lower() in (".hdr", ".txt")
            keys = re.sub(r"(?m)^.*=", lambda key, case=case: case(key[0]), text)
            file.write_text(keys if is_plain else text)
        assert damage.outcome(name, path, truth) == "right", case


@pytest.mark.parametrize("name", ["openeo", "AVIRIS"])
def test_a_wrong_type_is_refused_before_hdf5_crashes_on_it(name, tmp_path):
    path, text = damage.SCENES[name](tmp_path), b"\x19\x01\x01\x00\x10\x00\x00\x00"
    path.write_bytes(path.read_bytes().replace(text, b"\x19\xff" + text[2:]))
    with pytest.raises(UserError, match="corrupt"):
        damage.read(name, path)
