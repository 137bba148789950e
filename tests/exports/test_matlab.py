import io
import subprocess

import numpy as np
from scipy.io import loadmat

from bidsapp.exports.matlab import Cells, Structs, field_names, mat_bytes

VALUE = {
    "matrix": np.arange(6).reshape(2, 3),
    "flags": np.array([True, False]),
    "small": np.array([[1], [0]], np.uint8),
    "texts": ["", "a", "Zoë", "longer than four"],
    "grid": Cells((2, 1, 2), range(4)),
    "no_rows": np.empty((0, 3)),
    "no_fields": {},
    "no_cells": [],
    "no_structs": Structs(["a"], []),
}


def test_scipy_reads_it():
    read = loadmat(io.BytesIO(mat_bytes("v", VALUE)), mat_dtype=True)["v"][0, 0]
    np.testing.assert_array_equal(read["matrix"], VALUE["matrix"])
    assert (read["flags"].dtype, read["small"].dtype, read["no_rows"].shape) == (bool, float, (0, 3))
    assert ["".join(text) for text in read["texts"][0]] == VALUE["texts"]
    assert read["grid"][0, 0, 1] == 2


def test_octave_reads_it(tmp_path, tool):
    (tmp_path / "v.mat").write_bytes(mat_bytes("v", VALUE))
    script = """
    load v.mat; assert(v.matrix, [0 1 2; 3 4 5]); assert(v.flags, [true false]); assert(v.small, [1; 0])
    assert(v.texts([1 2 4]), {'', 'a', 'longer than four'}); assert(v.grid{1, 1, 2}, 2); assert(size(v.no_rows), [0 3])
    assert(isstruct(v.no_fields)); assert(size(v.no_cells), [1 0]); assert(size(v.no_structs), [1 0])
    """
    subprocess.run([tool("octave"), "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)


def test_field_names_are_valid_and_distinct():
    names = field_names(["0bk_body", "go left", "go-left", "", "a" * 70, "a" * 71])
    assert names == ["x0bk_body", "go_left", "go_left_1", "x", "a" * 63, "a" * 57 + "_1"]
