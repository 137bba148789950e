"""Labels of subjects, sessions and the like, as people type them or save them in a list."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from bidsapp.errors import DataError, UsageError
from bidsapp.flag_values import distinct
from bidsapp.inputs.text.decoding import read_text

#: What the column of subjects may be called, the surest first.
ID_COLUMNS = (
    *("participant_id", "participantid", "participant", "participant_label", "subject_id", "subjectid", "subject"),
    *("sub_id", "subid", "subj_id", "subjid", "subj", "sub", "src_subject_id", "subjectkey", "eid", "id"),
)
_LONG_NAMES = {"ses": "session", "acq": "acquisition", "dir": "direction", "rec": "reconstruction"}


def read_labels(values: Sequence[str] | None, key: str) -> tuple[str, ...]:
    """Labels without their prefix. A value may be a file of them."""
    words: list[str] = []
    for value in values or ():
        # A label has no dot or slash, so a file that merely shares its name with one is never read.
        is_file = re.search(r"[./]", value.rstrip("/")) and not os.path.isdir(value)  # noqa: PTH112
        listed = _listed_in(Path(value), key) if is_file else re.split(r"[,\s]+", Path(value).name)
        if not listed:
            raise UsageError("This list is empty", "Write a label on each line, or leave the flag out.", value)
        words += listed
    labels = distinct(re.sub(rf"(?i)^{key}-", "", word) for word in words if word)
    if values and not (labels and all(labels)):
        # An unset shell variable must not select everything.
        raise UsageError(f"An empty {key}- label was given", "Give a label, or leave the flag out to take all.")
    return labels


def _listed_in(path: Path, key: str) -> list[str]:
    """The words of a list, or one column of a table such as participants.tsv."""
    text = read_text(path)
    lines = (line.partition("#")[0] for line in text.split("\n"))
    rows = [row for line in lines if (row := re.findall(r"""[^\s,;"']+""", line))]
    prefixed = [[word for word in row if re.fullmatch(rf"(?i)(.*/)?{key}-(?!id$)[^/]+/?", word)] for row in rows]
    if not rows:
        return []
    stems = ("participant", "subject") if key == "sub" else (_LONG_NAMES.get(key, key), key)
    headings = [
        *(ID_COLUMNS if key == "sub" else ()),
        *(stem + end for stem in stems for end in ("_id", "id", "", "s")),
    ]
    cells = _column(text, path, headings)
    if cells is None:
        below = prefixed[next((index for index, own in enumerate(prefixed) if own), 0) :]
        widths = {len(row) for row in rows[1:]}
        if len(rows) > 1 and all(len(own) == 1 for own in below) and max(widths | {len(rows[0])}) > 1:
            cells = [own[0] for own in below]
        elif widths == {2} and rows[0] in (["x"], ["0"]):
            cells = [row[1] for row in rows[1:]]  # R's vector and pandas' series, after their row numbers
        elif widths == {len(rows[0])} != {1} and rows != prefixed and re.search(r"[\t,;] *\S", text):
            cause = "This has several rows and columns, and no heading says which column holds the labels"
            raise DataError(cause, f"Write one label on each line, or head the column {headings[0]}.", path)
        else:
            cells = [word for row in rows for word in row]
    # `ls -d` lists folders, and pandas writes 7.0 in a column that has a gap.
    return [re.sub(r"(?<=\d)\.0$", "", Path(cell.strip("'")).name) for cell in cells]


def _column(text: str, path: Path, headings: Sequence[str]) -> list[str] | None:
    """The cells under the first of ``headings``; None if the file has none of them."""
    from bidsapp.inputs.text.tables import has_heading, parse_table

    if not has_heading(text, headings):
        return None
    # A remark may follow a label, as in a plain list.
    text = re.sub(r"(?m)(?<=\w) +#[^\t,;\n]*$", "", text)
    if re.match(r'".*"\n"\d+"[ \t]', text) and not text.startswith('""'):  # write.table heads no column of row names
        head, first = (len(re.findall(r'"[^"]*"|\S+', line)) for line in text.split("\n")[:2])
        text = re.sub(r'(?<=\n)"\d+"[ \t]', "", text) if first > head else text
    table = parse_table(text, path, expect=headings)
    columns = [table.text(column) for name in headings if (column := table.find(name))]
    if not columns:
        return None
    # A column of row numbers may be called "id".
    others = [[row[at] for row in table.rows] for at in range(len(table.columns))] if table.find("id") else []
    with_prefix = (cells for cells in (*columns, *others) if "id" in headings and "".join(cells).startswith("sub-"))
    return [cell for cell in next(with_prefix, columns[0]) if cell.lower() not in ("", "n/a")]
