"""The text files of an atlas: tables of names in their usual layouts, and tables of spheres."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.inputs.text.decoding import read_text
from bidsapp.inputs.text.numbers import parse_number
from bidsapp.inputs.text.tables import Table, parse_table, read_table
from bidsapp.limits import check_limit
from bidsapp.spatial.atlases.parcellation import Label, Parcellation, listed, numbered

DEFAULT_RADIUS_MM = 5.0
#: The column in which the table of a BIDS atlas gives the names that its parcels have in a dlabel file.
CIFTI_NAMES = "cifti_label"
_INDEX = ("index", "id", "label_id", "roi_id", "roi_label", "key", "value", "number", "no", "no.", "mics", "component")
_NAME = ("name", "label_name", "roi_name", "region_name", "parcel_name", "difumo_names", "names", "labels")
#: These head a column of indices in some tables and of names in others.
_EITHER = ("label", "roi", "region", "parcel", "node", "structure")
_NETWORK = (
    *("network", "network_label", "network_name", "netname"),
    *("community", "community_yeo", "yeo_networks7", "system"),
)
_HEADINGS = (*_INDEX, *_NAME, *_EITHER)
_BACKGROUND = re.compile(r"unknown|background|none|unlabell?ed|\?\?\?", re.IGNORECASE)
#: Columns that nobody expects to be read.
_DECORATION = re.compile(r"colou?r|hex|[rgba]|rgba?|red|green|blue|alpha|opacity|[xyz]", re.IGNORECASE)
_UNIT = re.compile(r"(.+?)(?:[\s_]*[(\[]\s*(?:in )?(.*?)\s*[)\]]|[\s_./,-]+(?:in[\s_])?(mm|cm|vox|voxels?)\.?|(mm))")
_MM_PER_UNIT = {"": 1, "mm": 1, "mni": 1, "cm": 10}
_COLOUR_ROW = re.compile(r"(\d{1,10})\s+([^\s,;].*?)(?:\s+\d{1,3}){4}(?:\s*#.*)?", re.ASCII)
_KEY_AND_COLOUR = re.compile(r"(\d{1,10})(?:\s+\d{1,3}){4}", re.ASCII)
_KEY_AND_WORDS = re.compile(r"(\d{1,10}) +([^\t,;]+)", re.ASCII)


def read_labels(path: Path, present: Sequence[int], notes: list[str] | None = None) -> dict[int, Label]:
    """Names by index. ``present`` are the image's labels, ascending; only a list without indices needs them.

    The columns that are not used are named in ``notes``.
    """
    text = read_text(path)
    lines = [line for line in map(str.strip, text.split("\n")) if line and not line.startswith("#")]
    if not lines:
        raise DataError("the table of names is empty", "Give it the columns index and name, or remove it.", path)
    rows = _freesurfer(lines) or _workbench(lines) or _index_and_words(lines)
    if rows is None:
        rows = _from_table(text, lines, path, present, [] if notes is None else notes)
    labels: dict[int, Label] = {}
    for index, label in rows:
        if labels.setdefault(index, label) != label:
            cause = f"index {index} is both '{labels[index].name}' and '{label.name}'"
            raise DataError(cause, "Give each parcel an index of its own.", path)
    check_limit("parcels", len(labels), path)
    return labels


def indices_by_name(path: Path, labels: Mapping[int, Label], names: Collection[str]) -> dict[str, int]:
    """The index in a table of each of a dlabel's names. Empty if the table has other names, and is joined by index.

    One table serves a dataset's volumes and its dlabel, which may number the parcels differently.
    """
    try:
        table = read_table(path)
    except DataError:  # names in another of the forms that read_labels takes
        return {}
    theirs = {index: label.name for index, label in labels.items()}
    # AtlasPack's dlabel files have Schaefer's full names for the cortex, and the table's own elsewhere.
    if (column := table.find(CIFTI_NAMES, "label_7network")) and (index := table.find(*_INDEX)):
        pairs = zip(_indices(table, index), table.text(column), strict=True)
        theirs |= {key: name for key, name in pairs if name not in ("", "n/a")}
    indices = {name: key for key, name in theirs.items()}
    absent = [name for name in names if name not in indices]
    if absent and table.find(CIFTI_NAMES):
        cause = f"the column {CIFTI_NAMES} lacks names that the dlabel file has: {listed(absent)}"
        raise DataError(cause, "Give each parcel's name there as the file has it, or remove the column.", path)
    return {} if absent or len(indices) < len(theirs) else indices


def read_spheres(path: Path) -> Parcellation:
    """A table with the columns x, y and z in mm and, optionally, radius, index, name and network."""
    table = read_table(path, header=None, expect=("x", "y", "z"))
    axes = [_length_column(table, rf"(mni|coord?)?{axis}(mni|coord)?") for axis in "xyz"]
    if not table.has_header and len(table.columns) == 3 and all(_is_numeric(table, name) for name in table.columns):
        axes = list(table.columns)
    if not all(axes) or not table.n_rows:
        raise DataError(
            "this is neither an atlas image nor a table of spheres with the columns x, y and z",
            "If it holds an image's names, give the image, or both as IMAGE,TABLE.",
            path,
        )
    check_limit("parcels", table.n_rows, path)
    radius = _length_column(table, "(sphere|roi|seed)?(radius|radii|rad)")
    if radius is None and (other := _length_column(table, "r|size|.*(radius|diam).*")):
        raise DataError(f"the column '{other}' may or may not be the radius", "Call it radius, or remove it.", path)
    radii_mm = _in_mm(table, radius) if radius else np.full(table.n_rows, DEFAULT_RADIUS_MM)
    spheres = np.column_stack([*(_in_mm(table, axis) for axis in axes if axis), radii_mm])
    wrong = ~(np.abs(spheres) < 1000).all(axis=1) | (radii_mm < 0) | (radii_mm > 100)
    if wrong.any():
        raise DataError(
            f"line {table.lines[int(wrong.argmax())]} does not describe a sphere in a head",
            "Give x, y and z in mm, and a radius from 0 to 100 mm.",
            path,
        )
    index, name = _index_and_name(table) if table.has_header else (None, None)
    indices = _indices(table, index) if index else list(range(1, table.n_rows + 1))
    if len(set(indices)) < len(indices):
        raise DataError(f"two spheres have the same '{index}'", "Give each sphere an index of its own.", path)
    notes = _unused(table, index, name, radius, *axes)
    if 0 in indices:
        indices = [number + 1 for number in indices]
        notes.append(f"{path.name} counts from 0, which is background in an atlas, so 1 is added to each index.")
    names = table.text(name) if name else [label.name for label in numbered(indices).values()]
    if names[-1].lower() in ("total", "sum", "mean", "average"):
        raise DataError(f"the last row, '{names[-1]}', looks like a summary", "Remove it, or rename the sphere.", path)
    labels = dict(zip(indices, map(Label, names, _networks(table)), strict=True))
    if not radius:
        notes.append(f"{path.name} has no radius column, so its spheres have {DEFAULT_RADIUS_MM:g} mm.")
    was_read = not radius or re.fullmatch(r"radius([\s_-]+(mm|\(mm\)))?", radius.lower())
    return Parcellation(
        dict(sorted(labels.items())),
        spheres_mm=spheres[np.argsort(indices)],
        notes=tuple(notes),
        way="" if was_read or (radii_mm == DEFAULT_RADIUS_MM).all() else "radius under another heading",
    )


def _word_and_unit(heading: str) -> tuple[str, str]:
    """``MNI X (mm)`` gives mnix and mm."""
    found = _UNIT.fullmatch(heading.lower())
    word, *units = found.groups("") if found else (heading.lower(),)
    return re.sub(r"[\W_]", "", word), "".join(units)


def _length_column(table: Table, pattern: str) -> str | None:
    """Of several, the one in a known unit, and then the one with the shortest name."""
    read = {column: _word_and_unit(column) for column in table.columns}
    found = [column for column, (word, _) in read.items() if re.fullmatch(pattern, word)]
    return min(found, key=lambda column: (read[column][1] not in _MM_PER_UNIT, len(column)), default=None)


def _in_mm(table: Table, column: str) -> np.ndarray:
    unit = _word_and_unit(column)[1]
    if unit not in _MM_PER_UNIT:
        raise DataError(f"the column '{column}' is not in mm", "Give it in mm, in the run's space.", table.path)
    return table.numbers(column) * _MM_PER_UNIT[unit]


def _unused(table: Table, *used: str | None) -> list[str]:
    others = [column for column in table.columns if column not in (*used, table.find(*_NETWORK))]
    others = [column for column in others if table.has_header and not _DECORATION.fullmatch(column)]
    return [f"These columns of {table.path.name} are not used: {listed(others)}."] if others else []


def _freesurfer(lines: list[str]) -> list[tuple[int, Label]] | None:
    """index name red green blue alpha"""
    found = [_COLOUR_ROW.fullmatch(line) for line in lines]
    if all(match and "\t" not in match[2] and '"' not in match[2] for match in found):
        return [(int(match[1]), Label(match[2])) for match in found if match]
    return None


def _workbench(lines: list[str]) -> list[tuple[int, Label]] | None:
    """A name on one line; its index and colour on the next."""
    found = [_KEY_AND_COLOUR.fullmatch(line) for line in lines[1::2]]
    if len(lines) % 2 == 0 and all(found) and not _KEY_AND_COLOUR.fullmatch(lines[0]):
        return [(int(match[1]), Label(name)) for match, name in zip(found, lines[::2], strict=True) if match]
    return None


def _index_and_words(lines: list[str]) -> list[tuple[int, Label]] | None:
    """An index and a name that may hold spaces. MRIcron's tables end each row with a code."""
    found = [match for line in lines if (match := _KEY_AND_WORDS.fullmatch(line))]
    if len(found) < len(lines) or any('"' in line for line in lines):
        return None
    coded = all(re.fullmatch(r"\S+ +\d{3,}", match[2]) for match in found)
    return [(int(match[1]), Label(match[2].split()[0] if coded else match[2])) for match in found]


def _from_table(
    text: str, lines: list[str], path: Path, present: Sequence[int], notes: list[str]
) -> list[tuple[int, Label]]:
    words = [line.split() for line in lines]
    headed = len(words[0]) > 1 and any(word.strip('"').lower() in _INDEX for row in words[:3] for word in row[:2])
    has_numbers = any(row[0].strip('"').isdigit() for row in words)
    if not re.search(r"[\t,;|]", "".join(lines)) and not (headed and has_numbers):
        names = [line.strip('"') for line in lines]
        if re.sub(r"[ -]", "_", names[0].lower()) in _HEADINGS:
            del names[0]
        return _by_position([Label(name) for name in names], path, present)
    table = parse_table(_padded(text, lines[0]), path, header=None, expect=_HEADINGS)
    index, name = _index_and_name(table)
    if name is None and index is None:
        raise DataError("the table has no column of indices or names", "Head its columns index and name.", path)
    notes += _unused(table, index, name) if name else []
    names = table.text(name) if name else [""] * table.n_rows
    labels = list(map(Label, names, _networks(table)))
    if index is None:
        return _by_position(labels, path, present)
    return list(zip(_indices(table, index), labels, strict=True))


def _padded(text: str, first_line: str) -> str:
    """Tables often leave out a row's last cells, such as the medial wall's colour. Only the first few matter here."""
    mark = max("\t;,", key=first_line.count)
    wanted = 0 if '"' in text else first_line.count(mark)
    return "\n".join(
        line + mark * (wanted - line.count(mark)) if 2 <= line.count(mark) < wanted else line
        for line in text.split("\n")
    )


def _index_and_name(table: Table) -> tuple[str | None, str | None]:
    if not table.has_header:
        first = table.columns[0]
        words = [column for column in table.columns if not _is_numeric(table, column)]
        if first in words and len(table.columns) == 2 and len(words) == 1:
            return table.columns[1], first
        if first in words and len(table.columns) > 1:
            raise DataError(
                "the table has neither known column names nor a first column of indices",
                "Head its columns index and name.",
                table.path,
            )
        return None if first in words else first, words[0] if words else None
    either = [column for heading in _EITHER if (column := table.find(heading))]
    numeric = [column for column in either if _is_numeric(table, column)]
    index = table.find(*_INDEX) or next(iter(numeric), None)
    name = table.find(*_NAME) or next((column for column in either if column not in numeric), None)
    others = [column for column in table.columns if column not in (index, name, table.find(*_NETWORK))]
    if index is None and name and table.columns[0] in others and _is_numeric(table, table.columns[0]):
        # Row order would silently disagree with this column if it were the index under a heading unknown here.
        values = table.numbers(table.columns[0])
        if table.columns[0].lower()[:1] not in "xyz" and np.array_equal(values, np.rint(values)):
            index = table.columns[0]
    if name is None and index and len(table.columns) == 2 and others:
        name = others[0]
    return index, name


def _is_numeric(table: Table, column: str) -> bool:
    return all(parse_number(cell) is not None for cell in table.text(column))


def _indices(table: Table, column: str) -> list[int]:
    values = table.numbers(column)
    wrong = ~((values >= 0) & (values < 2**31) & (values == np.rint(values)))
    if wrong.any():
        row = int(wrong.argmax())
        raise DataError(
            f"line {table.lines[row]} has the index '{table.text(column)[row]}'",
            "Give each parcel the whole number that it has in the image.",
            table.path,
        )
    return values.astype(int).tolist()


def _networks(table: Table) -> list[str]:
    column = table.find(*_NETWORK)
    return (
        ["" if cell in ("n/a", "No network found") else cell for cell in table.text(column)]
        if column
        else [""] * table.n_rows
    )


def _by_position(labels: list[Label], path: Path, present: Sequence[int]) -> list[tuple[int, Label]]:
    """Names without indices are accepted only where their count leaves one reading."""
    highest = max(present, default=0)
    if labels and _BACKGROUND.fullmatch(labels[0].name) and len(labels) - 1 in (highest, len(present)):
        labels = labels[1:]
    if len(labels) == highest:
        return list(enumerate(labels, 1))
    if len(labels) == len(present):
        return list(zip(present, labels, strict=True))
    raise DataError(
        f"the list has {len(labels):,} names, but the atlas has {len(present):,} labels, the highest being {highest:,}",
        "Use a table with the columns index and name.",
        path,
    )
