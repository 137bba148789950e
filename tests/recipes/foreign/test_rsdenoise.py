"""rsDenoise's scripts and lists: their numbers, their settings and their refusals."""

import contextlib
import tomllib

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp import BoldwashError, denoise_run, find_runs, load_recipe
from bidsapp.recipes.loading import load_translated
from tests.denoise.published import CSF, GM, WM
from tests.recipes.foreign.interpreter import Original
from tests.subject import CASES, DLABEL, DSEG, STEM, copy_fmriprep, parcel_means, voxels
from tests.written import error_in_sds, only, table

NORMALISE, DETREND, FILTER, SCRUB = "VoxelNormalization", "Detrending", "TemporalFiltering", "Scrubbing"
MOTION, TISSUE, GLOBAL = "MotionRegression", "TissueRegression", "GlobalSignalRegression"
FMRIPREP = "from fmriprep_helpers import *\n"
MINIMAL = "Operations = [['Scrubbing', 1, ['FD', 0.3]], ['MotionRegression', 2, ['R']]]\n"
LISTS = {
    "joint": [
        [NORMALISE, 1, ["pcSigCh"]],
        [FILTER, 2, ["DCT", 0.009, 0.5]],
        [DETREND, 2, ["legendre", 2, "wholebrain"]],
        [TISSUE, 2, ["WMCSF+dt", "wholebrain"]],
        [MOTION, 2, ["R R^2 R-1 R-1^2 R-2 R-2^2"]],
        [GLOBAL, 2, ["GS+dt"]],
        ["MyOwn", 0, []],
        [SCRUB, 7, ["FDclean+DVARS", 0.3, 20, 1]],
    ],
    "latest filter": [
        [FILTER, 2, ["Gaussian", 0.6]],
        [FILTER, 1, ["Butter", 0.01, 0.5]],
        [TISSUE, 3, ["CompCor", 2, "WM+CSF", "GM"]],
        [MOTION, 3, ["R R^2"]],
        [TISSUE, 3, ["WM", "wholebrain"]],
        [SCRUB, 3, ["FD+DVARS", 0.4, 30]],
    ],
    "in place": [
        [MOTION, 1, ["R"]],
        [SCRUB, 1, ["FD", 0.3, 2]],
        [DETREND, 1, ["poly", 2, "WMCSF"]],
        [DETREND, 2, ["poly", 1, "GM"]],
        [MOTION, 3, ["R dR"]],
        [FILTER, 3, ["Gaussian", 1]],
        [TISSUE, 4, ["WMCSF+dt+sq", "GM"]],
    ],
}


def script(folder, text):
    (folder / "mine.py").write_text(text)
    return folder / "mine.py"


def assert_same(result, original, on_volume=False):
    np.testing.assert_array_equal(result.kept, original.kept)
    assert 0 < original.kept.sum() < 300
    labels = voxels(DSEG)[original.inside] if on_volume else None
    assert error_in_sds(result.timeseries, parcel_means(original.data, labels)) < 1e-3


@pytest.fixture(scope="module")
def hcp():
    return {kind: find_runs(CASES / "hcp", task="rfMRI_REST1_LR", file_format=kind)[0] for kind in ("cifti", "nifti")}


@pytest.fixture(scope="module")
def fmriprep(tmp_path_factory):
    """The run with CompCor columns and listed ICA components, its table, its noise, and settings for its own masks."""
    root = copy_fmriprep(tmp_path_factory.mktemp("rsdenoise") / "in")
    path, random = only(root, "*_timeseries.tsv"), np.random.default_rng(0)
    confounds = table(path).assign(**{f"a_comp_cor_{k:02d}": random.normal(size=300) for k in range(4)})
    confounds.to_csv(path, sep="\t", na_rep="n/a", index=False)
    mixing = random.normal(size=(300, 5))
    np.savetxt(path.with_name(f"{STEM}_desc-MELODIC_mixing.tsv"), mixing, delimiter="\t")
    path.with_name(f"{STEM}_AROMAnoiseICs.csv").write_text("1,3")
    masks = ""
    for name, mask in (("GM", GM), ("WM", WM), ("CSF", CSF)):
        nib.Nifti1Image(mask.astype("u1"), nib.load(DSEG).affine).to_filename(root.parent / f"sub-900001_{name}.nii")
        masks += f"config.mask{name} = '{root.parent}/#subjectID#_{name}.nii'\n"
    return find_runs(root)[0], confounds, mixing[:, [0, 2]], masks


@pytest.mark.parametrize(
    ("name", "preset"), [("A", "finn"), ("B", "satterthwaite"), ("C", "siegel"), ("MyConnectome", "myconnectome")]
)
def test_published_lists_give_the_presets_numbers(hcp, tmp_path, name, preset):
    text = f"config.pipelineName = '{name}'\nconfig.Operations = config.operationDict[config.pipelineName]"
    ours, theirs = (denoise_run(hcp["cifti"], recipe, DLABEL) for recipe in (script(tmp_path, text), preset))
    np.testing.assert_array_equal(ours.timeseries, theirs.timeseries)


@pytest.mark.parametrize("kind", ["cifti", "nifti"])
@pytest.mark.parametrize("name", LISTS)
def test_lists_of_hcp_helpers(hcp, name, kind):
    result = denoise_run(hcp[kind], str(LISTS[name]), DSEG if kind == "nifti" else DLABEL)
    assert_same(result, Original(on_volume=kind == "nifti").run(LISTS[name]), kind == "nifti")


@pytest.mark.parametrize(
    "operations",
    [
        *LISTS.values(),
        [
            [TISSUE, 1, ["CompCor", 3, "fmriprep", "wholebrain"]],
            [MOTION, 1, ["ICA-AROMA", "aggr"]],
            [FILTER, 1, ["DCT"]],
            [GLOBAL, 1, ["GS+dt+sq"]],
            [SCRUB, 2, ["FDmultiband-DVARS", 0.3, 25]],
        ],
        [[FILTER, 1, ["Gaussian", 1]], [MOTION, 2, ["ICA-AROMA"]], [GLOBAL, 2, ["GS"]], [SCRUB, 2, ["DVARS", 25]]],
    ],
)
def test_lists_of_fmriprep_helpers(fmriprep, tmp_path, operations):
    run, confounds, noise, masks = fmriprep
    result = denoise_run(run, script(tmp_path, f"{FMRIPREP}{masks}Operations = {operations}"), DLABEL)
    assert_same(result, Original(table=confounds, noise=noise).run(operations))


def test_settings_become_keys_and_flags_and_the_script_is_not_run(tmp_path, boldwash):
    text = f"""open({str(tmp_path / "ran")!r}, "w")
radius = 35
config.operationDict['Mine'] = [('Scrubbing', 2, ('FD-DVARS', 0.2, 3))]
if __name__ == "__main__":
    config.pipelineName, config.headradius = 'Mine', radius
    config.n_contiguous = 3
    config.excludeTimePoints = 'lists/#subjectID#/#fMRIsession#_#fMRIrun#.txt'
    config.maskParcelswithGM = config.useFIX = True
    config.isCifti = False
    config.parcellationFile = '#subjectID#.nii.gz'
    config.queue = True
smoothing = 4
"""
    status, printed = boldwash("--show-recipe", script(tmp_path, text))
    shown = tomllib.loads(printed)
    assert status == 0
    assert not (tmp_path / "ran").exists()
    assert shown["censor"] == {
        **{"dummy_frames": 0, "fd": 0.2, "dvars": 3, "dvars_kind": "percent", "shortest_segment": 3},
        "keep": f"{tmp_path}/lists/{{subject_folder}}/ses-{{ses}}_{{run_id}}.txt",
    }
    assert (shown["motion"]["radius_mm"], shown["tissue"]["parcel_mask"]) == (35, "gm")
    assert shown["smoothing"] == {"surface_fwhm_mm": 4, "volume_fwhm_mm": 4}
    for words in ("# --file-format nifti", "# --hcp-variant fix", "{subject_folder}.nii.gz", "HCP_helpers", "queue"):
        assert words in printed
    (tmp_path / "mine.toml").write_text(printed)
    with pytest.warns(UserWarning, match="--hcp-variant fix"):
        assert load_recipe(tmp_path / "mine.toml") == load_recipe(tmp_path / "mine.py")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[['Wavelets', 1, [10]]]", "Wavelets"),
        ("[['MotionRegression', 1, ['R dR dR^3']]]", r"dR\^3"),
        ("[['MotionRegression', 1, ['ICA-AROMA', 'nonaggr']]]", "nonaggr"),
        ("[['TissueRegression', 1, ['WMCSF']]]", "incomplete"),
        ("[['Scrubbing', 1, ['FD', 0]]]", "0 for the limit"),
        ("[['Scrubbing', 1, ['FD', 1]], ['Scrubbing', 2, ['RMS', 1]]]", "RMS.* second Scrubbing"),
        ("[['VoxelNormalization', 1, ['zscore']], ['Scrubbing', 1, ['DVARS', 3]]]", "List it first"),
        ("[['GlobalSignalRegression', 1, ['GS']], ['TemporalFiltering', 1, ['Gaussian', 1]]]", "GS.*measured before"),
        ("[[Detrending, 1, [poly, 1, GM]]]", "quotes"),
        ("config.pipelineName = 'NSF'", "NSF"),
        ("print 'hello'", "line 1"),
        ("", "no Operations"),
        (MINIMAL + "Operations.append(['Detrending', 3, ['poly', 1, 'GM']])", "Operations is computed at line 2"),
        (MINIMAL + "config.Operations = Operations\nOperations[0][1] = 0", "computed at line 3"),
        (MINIMAL + "for each in Operations:\n    each[1] = 0", "computed at line 3"),
        (MINIMAL + "def main():\n    config.smoothing = 4\nconfig.smoothing = 0", "config.smoothing is computed"),
        (MINIMAL + "if infant:\n    config.headradius = 35", "config.headradius is computed"),
        (MINIMAL + "Hooks['Scrubbing'] = mine", "Hooks"),
        (MINIMAL + "config.headRadius = 35", "headRadius"),
        (MINIMAL + "config.interpolation = 'power'", "interpolation = 'power'"),
        (MINIMAL + "preWhitening = True", "preWhitening"),
        (MINIMAL + "config.useNative = True", "useNative"),
        (MINIMAL + "config.excludeTimePoints = '#subject#.txt'", "#subjectID#"),
        pytest.param("#" * 2**20, "over the limit", id="large"),
    ],
)
def test_refusals_name_the_setting(tmp_path, text, named):
    with pytest.raises(BoldwashError, match=named) as caught:
        load_recipe(script(tmp_path, text))
    assert caught.value.path == tmp_path / "mine.py"


WORDS = st.sampled_from(sorted({str(word) for each in LISTS.values() for *_, flavour in each for word in flavour}))
VALUES = st.one_of(WORDS, st.integers(-1, 4), st.floats(), st.none(), st.lists(st.integers(), max_size=1))
OPERATIONS = st.one_of(
    st.sampled_from([each for listed in LISTS.values() for each in listed]),
    st.tuples(
        st.sampled_from([DETREND, FILTER, SCRUB, MOTION, TISSUE]), st.integers(0, 3), st.lists(VALUES, max_size=4)
    ),
)
NAMES = st.sampled_from(["headradius", "smoothing", "isCifti", "operationDict", "pipelineName", "parcellationFile"])


@settings(max_examples=80)
@given(
    st.lists(OPERATIONS, max_size=5), NAMES, VALUES, st.sampled_from(["", FMRIPREP]), st.text("[]=.,'a1 \n", max_size=2)
)
def test_any_script_is_read_or_refused(operations, name, value, dialect, junk):
    with contextlib.suppress(BoldwashError):
        load_translated(f"{dialect}Operations = {operations}\nconfig.{name} = {value!r}\n{junk}", {})
