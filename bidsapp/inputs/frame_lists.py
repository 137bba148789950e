"""Lists of the frames to keep."""

from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.inputs.text.decoding import read_text
from bidsapp.inputs.text.tables import read_numbers

_FORM = "Give 1 for each input frame to keep and 0 for each to censor, dummy frames included."
#: Headings of files in which 1 means the opposite, as in XCP-D's and our own *_outliers.tsv.
_OPPOSITE = ("censored", "censor", "outlier", "outliers", "exclude", "excluded", "framewise_displacement")


def read_kept(path: Path, n_frames: int) -> np.ndarray:
    """From one column or one row of 0 and 1, or from the column ``use`` of a table such as QuNex's .scrub."""
    text = read_text(path, "bytes of a table of frames")
    lines = [words for line in text.split("\n") if (words := line.lstrip("# \t").split())]
    if any("use" in words and "frame" in words for words in lines):
        from bidsapp.inputs.stored import FrameTable

        values = FrameTable((path,), {"use": "use"}).read(n_frames)["use"]
    elif lines and (heading := lines[0][0].strip('"')).lower() in _OPPOSITE and len(lines[0]) == 1:
        raise DataError(f"The column is headed '{heading}', so its 1 seems to mean a frame to censor", _FORM, path)
    else:
        table = read_numbers(path)
        if min(table.shape) > 1:
            raise DataError(f"The file has {table.shape[1]} columns, where one is needed", _FORM, path)
        values = table.ravel()
    if len(wrong := np.flatnonzero((values != 0) & (values != 1))):
        raise DataError(f"Value {wrong[0] + 1} is {values[wrong[0]]:g}, and neither 0 nor 1", _FORM, path)
    if len(values) != n_frames:
        raise DataError(f"The file has {len(values)} values, but the image has {n_frames} frames", _FORM, path)
    return np.asarray(values == 1)
