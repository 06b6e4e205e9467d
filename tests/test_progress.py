import sys

from tqdm import tqdm

from hsijax.progress import progress_bar


def test_a_bar_that_a_message_drew_ends_its_line(capsys):
    with progress_bar("Converting", "tile", 3):
        tqdm.write("Trying again.", sys.stderr)
    print("Error: no answer", file=sys.stderr)
    assert capsys.readouterr().err.splitlines()[-1] == "Error: no answer"


def test_a_bar_that_nothing_drew_leaves_nothing(capsys):
    with progress_bar("Converting", "tile", 3):
        pass
    assert not capsys.readouterr().err
