import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.io import loadmat

from bidsapp.exports.mindy import file_name
from tests.exports.running import exported, matrix, octave, participant
from tests.written import error_in_sds, table

#: The toy atlas's columns in the order of Dat: the cerebellum and the diencephalon go last.
ROWS = [*range(19), *range(23, 31), *range(19, 23)]
RUNS = {"rfMRI_REST1_LR": 0, "tfMRI_GAMBLING_LR": 1}


def mat_path(output, recipe="mindy", atlas="toy"):
    return output / "sourcedata" / "mindy" / recipe / atlas / "sub900001Y00_All.mat"


def struct_x(*arguments):
    return loadmat(mat_path(*arguments), simplify_cells=True)["X"]


def fields(struct):
    """SciPy leaves a struct within two cells as an object."""
    return {name: value for name, value in vars(struct).items() if not name.startswith("_")}


@pytest.fixture(scope="module")
def output(cases, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mindy")
    recipes = "--recipe", "mindy", "mindy0", "mindy1", "mindy2", "none"
    assert participant(cases / "hcp", folder, *recipes, "--atlas", cases / "toy.dlabel.nii", "--export", "mindy") == 0
    return folder


def test_octave_indexes_it_as_mindy_does(output, tool):
    script = """
    load sub900001Y00_All.mat
    assert(fieldnames(X)', {'TaskName', 'Dat', 'regs', 'RegW', 'switches', 'EV', 'QC', 'TaskMatch'})
    assert(X.TaskName, {'Rest', 'GAMBLING'})
    assert(size(X.Dat), [1 2]); assert(size(X.Dat{1}), [1 2]); assert(size(X.Dat{2}{2}), [31 140])
    assert(all(isnan(X.Dat{1}{1}(:, 1)))); assert(class(X.Dat{1}{1}), 'double')
    assert(size(X.regs), [1 2]); assert(size(X.regs(2).run), [1 2])
    assert(size(X.regs(1).run(2).MV), [300 12]); assert(size(X.regs(2).run(1).CompCor), [140 10])
    assert(size(X.regs(1).run(1).GSR), [300 1])
    w = X.RegW{2}{1}; assert(fieldnames(w)', {'MV', 'MV2', 'CompCor', 'GSR'})
    assert(size(w.MV2), [31 12]); assert(w.GSR(:, 1:2), zeros(31, 2)); assert(all(w.GSR(:, 3)))
    s = X.switches{1}; assert([s.FIX s.nGSR s.FDcut s.DVARcut s.minframes s.TR], [0 3 0.2 0 400 0.72])
    assert([X.switches{2}.FDcut X.switches{2}.minframes], [0.9 5])
    assert(isempty(X.EV{1})); assert(fieldnames(X.EV{2}{2})', {'loss', 'win'})
    q = X.QC{1}; assert(q.excluded, [true true]); assert(X.QC{2}.excluded, [false false])
    assert(size(q.run), [1 2]); assert([size(q.run(2).tmask) size(q.run(2).FD) size(q.run(2).DV)], [1 300 1 300 1 300])
    assert(q.frames(2), sum(~q.run(2).tmask)); assert(q.run(1).DVcut, 0)
    assert(all(isfinite(X.Dat{1}{2}(:, ~q.run(2).tmask))(:)))
    assert(X.TaskMatch, {{1, 2}})
    printf('%.17g', X.Dat{2}{1}(20, 77))
    """
    (value,) = octave(tool("octave"), mat_path(output).parent, script)
    assert float(value) == struct_x(output)["Dat"][1][0][19, 76]


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("run", RUNS)
def test_values_equal_the_reference(output, cases, level, run):
    x, task = struct_x(output, f"mindy{level}".removesuffix("3")), RUNS[run]
    folder = cases / "expected" / f"mindy-gsr{level}"
    found, expected = x["Dat"][task][0].T, matrix(folder / f"parcels_{run}.tsv")[:, ROWS]
    assert error_in_sds(found - np.nanmean(found, axis=0), expected - np.nanmean(expected, axis=0)) < 3e-3
    frames, quality = table(folder / f"frames_{run}.tsv"), x["QC"][task]["run"][0]
    np.testing.assert_array_equal(quality["tmask"], 1 - frames["keep"])
    np.testing.assert_allclose(quality["FD"], frames["fd"], atol=1e-5)
    assert error_in_sds(quality["DV"], frames["dvars"]) < 1e-3
    assert x["switches"][task]["nGSR"] == level

    # Every level saves the regressors of level 3.
    regs, design = x["regs"][task]["run"][0], matrix(cases / "expected" / "mindy-gsr3" / f"design_{run}.tsv")
    signs = np.sign((regs["CompCor"] * design[:, 24:34]).sum(axis=0))
    saved = np.column_stack([regs["MV"], regs["MV"] ** 2, regs["CompCor"] * signs, regs["GSR"]])
    assert error_in_sds(saved, design) < 1e-3


def test_slopes_equal_a_fit_of_every_grayordinate(output, cases):
    from scipy.signal import detrend

    results = cases / "hcp" / "900001" / "MNINonLinear" / "Results"
    rest, task = (nib.load(results / run / f"{run}_Atlas.dtseries.nii").get_fdata() for run in RUNS)
    design = table(cases / "expected" / "mindy-gsr1" / "design_tfMRI_GAMBLING_LR.tsv")
    columns = np.column_stack([*design.to_numpy().T, np.ones(len(task))])
    slopes = np.linalg.lstsq(columns, detrend(task / rest.std(axis=0, ddof=1), axis=0), rcond=None)[0][:-1]
    labels = nib.load(cases / "toy.dlabel.nii").get_fdata()[0]
    expected = np.array([slopes[:, labels == row + 1].mean(axis=1) for row in ROWS])
    weights = fields(struct_x(output, "mindy1")["RegW"][1][0])
    assert list(weights) == ["MV", "MV2", "GSR", "GSR_prime"]
    assert error_in_sds(np.hstack(list(weights.values())), expected) < 1e-2


def test_events_are_the_files_own(output, cases):
    for number, run in enumerate(("tfMRI_GAMBLING_LR", "tfMRI_GAMBLING_RL")):
        for path in (cases / "hcp" / "900001" / "MNINonLinear" / "Results" / run / "EVs").iterdir():
            np.testing.assert_array_equal(fields(struct_x(output)["EV"][1][number])[path.stem], np.loadtxt(path))


def test_only_recipes_that_can_give_it_do(output, cases, tmp_path, boldwash):
    assert not (output / "sourcedata" / "mindy" / "none").exists()
    status, printed = boldwash(cases / "hcp", tmp_path, "participant", "--recipe", "36P", "--export", "mindy")
    assert status == 64
    assert "--export mindy cannot be made from 36P" in printed


def test_two_calls_give_the_file_of_one(output, cases, tmp_path):
    flags = "--atlas", cases / "toy.dlabel.nii", "--export", "mindy"
    assert participant(cases / "hcp", tmp_path, *flags, "--task-id", "gambling") == 0
    assert np.isnan(struct_x(tmp_path)["TaskMatch"].astype(float)).all()
    assert participant(cases / "hcp", tmp_path, *flags, "--task-id", "rest") == 0
    assert exported(tmp_path).items() <= exported(output).items()
    changed = mat_path(tmp_path).stat().st_mtime_ns
    assert participant(cases / "hcp", tmp_path, *flags) == 0
    assert mat_path(tmp_path).stat().st_mtime_ns == changed


def test_an_atlas_of_the_cortex_gets_the_19_structures(output, cases, tmp_path):
    image = nib.load(cases / "toy.dlabel.nii")
    labels, models = image.header.get_axis(0), image.header.get_axis(1)
    names = {key: label for key, label in labels.label[0].items() if key <= 12}
    axes = nib.cifti2.LabelAxis(["cortex"], [names]), models[:300]
    nib.Cifti2Image(image.get_fdata()[:, :300], axes).to_filename(tmp_path / "cortex.dlabel.nii")
    flags = "--atlas", tmp_path / "cortex.dlabel.nii", "--export", "mindy", "--task-id", "rest"
    assert participant(cases / "hcp", tmp_path / "out", *flags) == 0
    np.testing.assert_allclose(struct_x(tmp_path / "out", "mindy", "cortex")["Dat"][1], struct_x(output)["Dat"][0][1])


def test_a_refused_run_is_named_as_left_out(cases, tmp_path):
    shutil.copytree(cases / "hcp", tmp_path / "in")
    results = tmp_path / "in" / "900001" / "MNINonLinear" / "Results"
    arguments = tmp_path / "in", tmp_path / "out", "--atlas", cases / "toy.dlabel.nii", "--export", "mindy"
    assert participant(*arguments) == 0
    (results / "tfMRI_GAMBLING_LR" / "Movement_Regressors.txt").write_text("0 0 0 0 0 0\n")
    assert participant(*arguments) != 0
    described = json.loads(mat_path(tmp_path / "out").with_suffix(".json").read_text())
    assert described["RunsLeftOut"] == ["sub-900001_task-gambling_dir-LR"]
    assert struct_x(tmp_path / "out")["TaskMatch"] == 2


def test_every_size_of_an_atlas_shares_a_folder():
    assert file_name("1", "Schaefer100N17", 100).as_posix() == "SchaeferN17/sub1Y01_All.mat"
    assert file_name("1", "Schaefer1000N17", 1000).as_posix() == "SchaeferN17/sub1Y10_All.mat"
    assert file_name("1", "Gordon333", 333).as_posix() == "Gordon333/sub1Y03_All.mat"
