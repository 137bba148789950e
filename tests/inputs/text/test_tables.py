import contextlib
import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.text.decoding import read_json, read_text, read_toml
from bidsapp.inputs.text.tables import parse_table, read_numbers, read_table
from bidsapp.limits import LIMITS

PLAIN = "onset\tduration\tname\n0.5\t2\tgagné\n12.125\tn/a\tbig loss\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\t", ","),
        PLAIN.replace("\t", " , "),
        PLAIN.replace(".", ","),
        PLAIN.replace(".", ",").replace("\t", ";"),
        PLAIN.replace("big loss", '"big loss"').replace("\t", "   "),
        PLAIN.replace("\n", "\t\t\n\n\t\t\n"),
        PLAIN.replace("onset", "ONSET ").replace("n/a", "#N/A"),
        "Timing of run 1, final\n\n" + PLAIN,
        "Timing\t\t\n" + PLAIN,
        "# made by hand\n" + PLAIN,
        "sep=;\n" + PLAIN.replace("\t", ";"),
        '"onset" "duration" "name"\n"1" 0.5 2 "gagné"\n"2" 12.125 NA "big loss"\n',
        ",onset,duration,name\n0,0.5,2,gagné\n1,12.125,,big loss\n",
    ],
)
@pytest.mark.parametrize("expect", [(), ("onset",)])
def test_a_table_reads_the_same_however_it_was_saved(saved, content, expect):
    table = read_table(saved(content), expect=expect)
    assert [name.lower() for name in table.columns] == ["onset", "duration", "name"]
    assert table.numbers("onset").tolist() == [0.5, 12.125]
    np.testing.assert_array_equal(table.numbers("duration"), [2, np.nan])
    assert table.text("name") == ["gagné", "big loss"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\tb\n1,250\t2\n", "'1,250' on line 2 could be"),
        ("a\tb\n1.250\t2\n3,5\t2\n", "'1.250' on line 2 could be"),
        ("a\tb\n1\t2\n\n3\n4\t5\n", "Line 4 has 1 values"),
        ("a\tb\n1\t2\nabout 3\t4\n", "Line 3 has 'about 3'"),
        ("a\n#DIV/0!\n1\n2\n", "Line 2 has '#DIV/0!'"),
        ("a\ta\n1\t2\n", "More than one column"),
        ("1\t2\n3\t4\n", "Add a header"),
        ("", "empty"),
        (b"PK\x03\x04...", "spreadsheet"),
        (gzip.compress(b"a\n1\n", mtime=0), "gzip"),
        ("a\nджлщ\n".encode("cp1251"), "Line 2 is not UTF-8"),
        ("version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(content)).numbers("a")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (" 1.5  -2e-3 \n\n 3 4\n", [[1.5, -0.002], [3, 4]]),
        ("1,5 2,25\n3 4,5\n", [[1.5, 2.25], [3, 4.5]]),
        ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("1,5;2\n", [[1.5, 2]]),
        ("1 2\t3\r\n4 5\t\u22126\r\n", [[1, 2, 3], [4, 5, -6]]),
        ("a\tb\n1\t2\n", [[1, 2]]),
        ("Title\nsignal\n0,5\n1\n", [[0.5], [1]]),
        ("\n", []),
    ],
)
def test_files_of_numbers(saved, content, expected):
    assert read_numbers(saved(content)).tolist() == expected


@pytest.mark.parametrize("content", ["1,5\n2,5\n", "1 2\n3 4 5\n6 7 8\n", "1 2 3\n4 5 6\n7 8\n", "1\nx\n2\n3\n"])
def test_no_row_of_numbers_is_dropped_or_guessed(saved, content):
    with pytest.raises(DataError, match=r"[Ll]ine \d"):
        read_numbers(saved(content))


def test_unreadable_files(tmp_path, saved, monkeypatch):
    (tmp_path / "link").symlink_to(".git/annex/objects/x")
    with pytest.raises(MissingInputError, match="datalad get"):
        read_text(tmp_path / "link")
    for pointer in ("/annex/objects/MD5E-s1--0.tsv\n", "../.git/annex/objects/a/b/MD5E-s1--0.tsv"):
        with pytest.raises(MissingInputError, match="git-annex pointer"):
            read_text(saved(pointer))
    assert read_text(saved("file:/x/.git/annex/objects/a.nii")).startswith("file:")
    with pytest.raises(MissingInputError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(DataError, match="line 2"):
        read_json(saved('{"a": 1,\n "b": }'))
    with pytest.raises(DataError, match="nested"):
        read_json(saved("[" * 100_000))
    with pytest.raises(DataError, match="line 1"):
        read_toml(saved("a = 0,5\n"))
    monkeypatch.setitem(LIMITS, "bytes of text", 10)
    with pytest.raises(DataError, match="over the limit"):
        read_text(saved("x" * 11))


@settings(max_examples=200)
@given(
    st.integers(1, 4).flatmap(
        lambda n: st.lists(st.lists(st.floats(-1e6, 1e6), min_size=n, max_size=n), min_size=1, max_size=6)
    ),
    st.sampled_from([("\t", "."), (",", "."), (";", "."), (" ", "."), (";", ","), ("\t", ","), (" ", ",")]),
    st.sampled_from(["", "Results of the pilot study, all runs\n\n"]),
)
def test_numbers_survive_any_separator_and_decimal_mark(rows, style, title):
    separator, mark = style
    columns = [f"c{index}" for index in range(len(rows[0]))]
    lines = [separator.join(f"{value:.17e}".replace(".", mark) for value in row) for row in rows]
    table = parse_table(title + "\n".join([separator.join(columns), *lines]), Path("t"), expect=["c0"])
    assert table.columns == columns
    assert np.column_stack([table.numbers(name) for name in columns]).tolist() == rows


@settings(max_examples=400)
@given(st.text('ab1,.;|\t "\n#-e\u00a0\x1f', max_size=40), st.sampled_from([True, False, None]))
def test_any_text_gives_a_rectangular_table_or_a_message(text, header):
    with contextlib.suppress(DataError):
        table = parse_table(text, Path("t"), header=header, expect=["a"])
        assert table.columns
        assert all(len(row) == len(table.columns) for row in table.rows)
        assert all(len(table.numbers(name)) == table.n_rows for name in table.columns)


def test_tabs_separate_though_a_cell_lists_numbers(tmp_path):
    rows = [
        "index\tname\txyz",
        "0\tNone\t",
        *(f"{n}\tLeft {'Deep ' * (n % 4 == 0)}Part\t58, 37, 50" for n in range(1, 9)),
    ]
    (tmp_path / "labels.tsv").write_text("\n".join(rows))
    assert read_table(tmp_path / "labels.tsv", expect=("index", "name")).text("xyz")[1:] == ["58, 37, 50"] * 8
