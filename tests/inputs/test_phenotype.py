"""Tables of subjects as people save them from a spreadsheet."""

import numpy as np
import pytest

from bidsapp.errors import DataError
from bidsapp.inputs.phenotype import read_phenotypes

SUBJECTS = ["01", "02", "10"]


@pytest.fixture
def read(tmp_path):
    def of(text, subjects=SUBJECTS, encoding="utf-8"):
        (tmp_path / "scores.csv").write_bytes(text.encode(encoding))
        return read_phenotypes(tmp_path / "scores.csv", subjects, ["größe"])

    return of


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "participant_id\tgröße\nsub-10\t3\nsub-02\tn/a\nsub-01\t1.5\nsub-77\t9\n",
        "Studie 2019;\r\n;\r\nSubject;Größe\r\n1;1,5\r\n2;\r\n10;3\r\n;\r\n",
        'ID,größe\n"SUB-01","1,5"\n sub_10 ,3\n',
        "Proband;größe\n1.0;1.5\n10.0;3\nMittel;2.25\n",
        "id,code,größe\n1,sub-10,3\n2,sub-01,1.5\n",
    ],
)
def test_subjects_are_matched_by_identifier(read, text, encoding):
    np.testing.assert_array_equal(read(text, encoding=encoding).numbers("größe"), [1.5, np.nan, 3])


def test_punctuation_may_differ_but_not_letters_or_a_number_s_value(read):
    found = read("subject;größe\nNDAR_inv7;1\nЖ01;2\n1.5;3\n", ["NDARINV7", "01", "15"])
    np.testing.assert_array_equal(found.numbers("größe"), [1, np.nan, np.nan])


def test_a_label_that_could_be_either_of_two_subjects_is_neither(read):
    found = read("subject,größe\n1,5\n001,6\n2,7\n", ["01", "001", "02"])
    np.testing.assert_array_equal(found.numbers("größe"), [np.nan, 6, 7])
    assert found.strangers == ["1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("subject,größe\n01,1\nsub-01,2\n", "Line 3 gives sub-01 a second, different 'größe'"),
        ("subject,größe\nAnna,1\nBen,2\n", "none of it names a subject"),
        ("subject,größe\n01,1\n02,>9\n", "Line 3 has '>9' in column 'größe'"),
        ("größe,age\n1,20\n2,30\n", "No column identifies the subjects"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text).numbers("größe")


def test_ages_sexes_and_categories(read):
    found = read("Subject,Age,Gender,Drug\n01,22-25,M,None\n02,89+,female,B\n10,30.5,male,b\n")
    assert found.ages("age").tolist() == [23.5, 89, 30.5]
    assert found.sexes("gender") == ["male", "female", "male"]
    assert found.regressors("drug").tolist() == [[1], [0], [0]]
