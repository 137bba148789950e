"""Reading outputs and reference tables in tests, with code that the product does not share."""

import json

import numpy as np
import pandas as pd


def table(path, **options):
    return pd.read_csv(path, sep="\t", na_values="n/a", **options)


def only(folder, pattern):
    found = sorted(folder.rglob(pattern))
    assert len(found) == 1, f"{pattern}: {[path.name for path in found]}"
    return found[0]


def about(path):
    return json.loads(path.with_name(path.name.partition(".")[0] + ".json").read_text())


def error_in_sds(ours, theirs):
    """The largest absolute difference in any column, over that column's SD. The n/a cells must be the same."""
    ours, theirs = (np.asarray(x, float).reshape(len(x), -1) for x in (ours, theirs))
    assert ours.shape == theirs.shape
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs))
    return float(np.max(np.nanmax(np.abs(ours - theirs), axis=0) / np.nanstd(theirs, axis=0)))
