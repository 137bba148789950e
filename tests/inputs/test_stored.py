"""What a layout stores for each frame reaches the cleaning, in any order and unit."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import Context, RunData
from bidsapp.denoise.schema.options import CensorOptions, Mask, MotionOptions
from bidsapp.denoise.steps import Regress
from bidsapp.errors import DataError
from bidsapp.inputs.motion import read_motion
from bidsapp.inputs.run import Bold, Run
from bidsapp.inputs.stored import MOTION_COLUMNS, FrameTable, StoredMask
from tests.subject import REST, TR

VALUES = np.random.default_rng(0).normal(size=(300, 6)).round(5)
RUN = Run({"sub": "1", "task": "rest"}, REST, Bold("cifti", (*REST.glob("*_Atlas.dtseries.nii"),), {}), TR, 300)


def rows(values, between=" "):
    return "".join(between.join(map(str, row)) + "\n" for row in values)


@pytest.mark.parametrize(
    "text",
    [
        f"a b c x y z\n{rows(VALUES)}",
        f"# Made today, by us\n#\n#a   b c x y z\n#\n{rows(VALUES, '   ')}#mean 1 2 3 4 5 6\n",
        "a\tb\tc\tx\ty\tz\n\t\t" + rows(VALUES, "\t\t\t"),
        f"a;b;c;x;y;z\n{rows(VALUES, ';').replace('.', ',')}",
    ],
    ids=["plain", "comments", "padded", "spreadsheet"],
)
def test_motion_by_heading_or_position(tmp_path, text):
    (path := tmp_path / "motion").write_text(text)
    for places in ("xyzabc", (3, 4, 5, 0, 1, 2)):
        table = FrameTable((path,), dict(zip(MOTION_COLUMNS, places, strict=True)), degrees=True)
        run = pickle.loads(pickle.dumps(replace(RUN, motion=table)))
        assert np.allclose(read_motion(run, None).parameters, np.c_[VALUES[:, 3:], np.deg2rad(VALUES[:, :3])])


@pytest.mark.parametrize(
    ("text", "cause"),
    [(rows(VALUES[1:]), "299 rows"), (rows(VALUES[:, :5]), "no column 6"), (rows(np.c_[VALUES, VALUES]), "12 columns")],
    ids=["short", "narrow", "wide"],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, text, cause):
    (path := tmp_path / "motion").write_text(text)
    with pytest.raises(DataError, match=cause) as error:
        FrameTable((path,), dict(zip(MOTION_COLUMNS, range(6), strict=True))).read(300)
    assert error.value.path == path


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*'#\n\n\t ,;"', "a", "b", "1", "-.5", "nan", "1e999"]), max_size=16), st.booleans())
def test_any_text_is_read_or_refused(tmp_path_factory, words, headed):
    (path := tmp_path_factory.getbasetemp() / "frames").write_text("".join(words))
    try:
        columns = FrameTable((path,), {"csf": "a" if headed else 0}, others_except=()).read(2)
    except DataError:
        return
    assert all(values.shape == (2,) for values in columns.values())


@dataclass(frozen=True)
class EveryTenth(StoredMask):
    def kept(self, n_frames, fd_limit_mm):
        return np.arange(n_frames) % 10 > 0


def test_stored_signals_and_masks_come_first(tmp_path):
    (path := tmp_path / "signals").write_text("W F D pulse skip me\n" + rows(np.abs(VALUES)))
    names = {"white_matter": "W", "framewise_displacement": "F", "dvars_intensity": "D", "csf": "absent"}
    signals = FrameTable((path,), names, optional=("csf",), others_except=("skip",))
    recipe = Recipe(
        censor=CensorOptions(dummy_frames=2, fd=2, dvars_kind="intensity", dvars=2.5),
        mask={"wm": Mask(labels={"aseg": (2,)})},
        step=(Regress(regressors=("wm", "pulse")),),
    )
    with RunData(replace(RUN, signals=(signals,), kept=EveryTenth((path,))), [recipe], Context()) as data:
        plan, values = Cleaning(data, recipe).plan, np.abs(VALUES[2:])
        assert "me" in data.columns and "skip" not in data.columns
    assert np.array_equal(plan.design.values[:, :2], values[:, [0, 3]])
    assert np.array_equal(plan.kept, (values[:, 1] <= 2) & (values[:, 2] <= 2.5) & (np.arange(2, 300) % 10 > 0))


def test_filtered_motion_is_not_filtered_again(tmp_path):
    (path := tmp_path / "motion").write_text(rows(VALUES))
    table = FrameTable((path,), dict(zip(MOTION_COLUMNS, range(6), strict=True)))
    recipe = Recipe(motion=MotionOptions(filter="notch", band_bpm=(12, 18)), step=(Regress(regressors=("motion",)),))
    with RunData(replace(RUN, motion=table, motion_is_filtered=True), [recipe], Context()) as data:
        assert np.array_equal(Cleaning(data, recipe).plan.design.values[:, :6], VALUES)
