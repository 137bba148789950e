import pytest

from bidsapp.cli.parser import build_parser
from bidsapp.errors import DataError, UsageError
from bidsapp.inputs import flags as selection_flags
from bidsapp.inputs.run import Selection


def parse(*arguments):
    return selection_flags.selection(build_parser().parse_args(map(str, arguments)))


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


@pytest.mark.parametrize(
    "text",
    [
        ",participant_id\n2,sub-3\n7,sub-4\n",
        '"","subject"\n"1",3\n"2",4\n',
        '"participant_id" "age"\n"2" "sub-3" 21\n"9" "sub-4" 34\n',
        '"","x"\n"1","3"\n"2","4"\n',
        ",0\n0,3\n1,4\n",
        "0,sub-3\n1,sub-4\n",
        "site;Participant ID\nnorth;sub-3\nsouth;sub-4\n;\n",
        "Passed QC,\nparticipant_id,age\nsub-3,21\nsub-4,34\n",
        "id,bids\n1,sub-3\n2,sub-4\n",
        "ID,age\n3.0,21\n,5\n4.0,34\n",
        "subject\n3 # moved\n#5\n4\n",
        "data/sub-3/\ndata/sub-4/\n",
        "3, 4",
    ],
)
def test_a_list_of_subjects_as_programs_save_it(tmp_path, text):
    (tmp_path / "list.csv").write_text(text)
    assert parse("--participant-label", tmp_path / "list.csv").participants == ("3", "4")


def test_a_table_that_does_not_say_where_its_labels_are_is_refused(tmp_path):
    (tmp_path / "list.csv").write_text("3,21\n4,34\n")
    with pytest.raises(DataError, match="which column"):
        parse("--participant-label", tmp_path / "list.csv")
