import argparse

import pytest

from bidsapp.errors import UsageError
from bidsapp.inputs import flags as selection_flags
from bidsapp.inputs.run import Selection


def parse(*arguments):
    parser = argparse.ArgumentParser()
    selection_flags.add_flags(parser)
    return selection_flags.selection(parser.parse_args(map(str, arguments)))


def test_no_flag_selects_everything():
    assert parse() == Selection()


def test_the_spellings_of_other_programs():
    line = "--participant-label sub-01/ 02,03 --session-id ses-A -t rest -t motor --output-spaces T1w --run-index 1"
    assert parse(*line.split(), "--input-type", "DCAN") == Selection(
        ("01", "02", "03"), ("A",), ("rest", "motor"), {"run": ("1",)}, space="T1w", input_type="hcp"
    )


@pytest.mark.parametrize("text", ["sub-01\r\n\r\n02 # moved\r\n", "participant_id\tage\nsub-01\t7\nsub-02\t8\n"])
def test_labels_from_a_file(tmp_path, text):
    (tmp_path / "list.txt").write_text(text, encoding="utf-16")
    assert parse("--participant-label", tmp_path / "list.txt").participants == ("01", "02")


@pytest.mark.parametrize("arguments", [("--participant-label", ""), ("--output-spaces", "T1w", "fsLR")])
def test_what_cannot_be_honoured_is_refused(arguments):
    with pytest.raises(UsageError):
        parse(*arguments)
