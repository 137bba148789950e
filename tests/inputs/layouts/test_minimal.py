"""Finding the runs of fMRIPrep's minimal level, their field maps, and their raw images and metadata."""

import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid
from bidsapp.inputs.raw_runs import RawRuns, _phase_encoding
from tests import minimal
from tests.inputs.layouts.test_listings import remake
from tests.inputs.trees import found, func, touch, volume_names

HMC = "from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"
FILES = (HMC, "desc-hmc_boldref.nii.gz", "desc-coreg_boldref.nii.gz", "desc-brain_mask.nii.gz")
RUN = "sub-01_ses-a_task-rest"
GRID = Grid((80, 90, 60), minimal.GRID)


def test_the_real_dataset_has_39_runs_each_with_its_raw_image(shared, tmp_path):
    runs = found(remake(shared, "minimal-23.2.0_ds003752", tmp_path / "in"))
    raw = RawRuns(tmp_path / "in", remake(shared, "minimal-raw_ds003752", tmp_path / "raw"))
    assert [raw._find(run)[0].path.name for run in runs] == [f"{run.name}_bold.nii.gz" for run in runs]
    assert len(runs) == 39
    for run in runs:
        how = run.bold.resampling
        assert how.reference.name == f"{run.name}_desc-coreg_boldref.nii.gz"
        assert how.anatomy_mask.name == "sub-01_ses-ResearchAguirre1_desc-brain_mask.nii.gz"
        assert not how.field_map and "dseg" in run.anatomy.segmentations
        assert run.anatomy.transforms.to("MNI152NLin6Asym")[0].link.path.name.startswith(run.name)


def test_the_newer_names_lead_through_the_session(tmp_path):
    steps = [f"from-{ends}_mode-image_desc-coreg_xfm.txt" for ends in ("run_to-session", "session_to-T1w")]
    names = [name.replace("to-boldref", "to-run") for name in (HMC, steps[0])]
    names += ["space-orig_desc-hmc_boldref.nii.gz", "space-run_boldref.nii.gz", "space-run_desc-brain_mask.nii.gz"]
    func(tmp_path, RUN, *names, "from-run_to-pe-polar_mode-image_desc-fmap_xfm.txt")
    func(tmp_path, "sub-01_ses-a", steps[1], "space-session_boldref.nii.gz")
    touch(tmp_path, "sub-01/ses-b/fmap/sub-01_ses-b_acq-se_fmapid-pepolar_desc-coeff_fieldmap.nii.gz")
    (run,) = found(tmp_path)
    assert run.bold.grid_file.name == f"{RUN}_space-run_boldref.nii.gz"
    assert run.bold.mask and len(run.bold.resampling.field_map) == 1
    assert [path.name.split("_from-")[1] for path in run.resampling_files[-2:]] == [step[5:] for step in steps]


def test_a_run_with_a_preprocessed_image_is_never_resampled(tmp_path):
    func(tmp_path, f"{RUN}_run-1", *FILES)
    for name in (f"{RUN}_run-2", f"{RUN}_run-3"):
        func(tmp_path, name, *FILES, "desc-confounds_timeseries.tsv")
    func(tmp_path, f"{RUN}_run-2", *volume_names())
    func(tmp_path, f"{RUN}_run-3_echo-1", *volume_names(""))
    assert [bool(run.bold.resampling) for run in found(tmp_path)] == [True, False, False]
    assert "has no image for --file-format cifti" in str(found(tmp_path, file_format="cifti")[0].error)


@pytest.mark.parametrize(
    ("session", "descs", "intended", "expected"),
    [
        ("a", "coeff0 coeff1 preproc", "", ["coeff0", "coeff1"]),
        ("a", "coeff1 preproc", "", ["preproc"]),
        ("a", "coeff0", "", "desc-coeff1_fieldmap.nii.gz: This part"),
        ("b", "coeff", "", "field map auto00000, which is missing"),
        ("b", "coeff", f"ses-a/func/{RUN}_bold.nii.gz", ["coeff"]),
    ],
)
def test_the_field_map_is_whole_and_the_runs_own(tmp_path, session, descs, intended, expected):
    folder = func(tmp_path, RUN, *FILES, "from-boldref_to-auto00000_mode-image_xfm.txt")
    stem = f"sub-01/ses-{session}/fmap/sub-01_ses-{session}_fmapid-auto00000"
    touch(tmp_path, *(f"{stem}_desc-{desc}_fieldmap.nii.gz" for desc in descs.split()))
    (tmp_path / f"{stem}_desc-preproc_fieldmap.json").write_text(json.dumps({"IntendedFor": [intended]}))
    (run,) = found(tmp_path)
    if isinstance(expected, str):
        assert expected in str(run.error)
        return
    assert [path.name.split("desc-")[1].split("_")[0] for path in run.bold.resampling.field_map] == expected
    next(folder.glob("*auto00000*")).unlink()
    (run,) = found(tmp_path)
    assert "to-auto00000" in str(run.error) if intended else "Distortion is not corrected" in run.notes[-1]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("minimal")
    minimal.add_field_map(root)
    minimal.add_run(root, direction="j-")
    return root


def test_metadata_are_inherited_as_pybids_has_it(study, tmp_path):
    from bids import BIDSLayout

    root = shutil.copytree(study / "in", tmp_path / "in")
    raw = shutil.copytree(study / "raw", root / "sourcedata/raw")
    (raw / "task-rest_bold.json").write_text('{"RepetitionTime": 1.5, "PhaseEncodingDirection": "i"}')
    (raw / "sub-01/sub-01_task-rest_bold.json").write_text('{"TotalReadoutTime": 0.02, "SliceTiming": [0, 0.75]}')
    (raw / "sub-01/func/sub-01_task-rest_bold.json").write_text('{"PhaseEncodingDirection": "k-"}')
    (raw / "sub-01/func/sub-01_task-rest_acq-b_bold.json").write_text('{"TotalReadoutTime": 0.09}')
    (raw / "bold.json").unlink()
    expected = BIDSLayout(raw, validate=False).get_metadata(raw / "sub-01/func/sub-01_task-rest_bold.nii")
    (raw / "sub-01/func/sub-01_task-other_bold.json").write_text("{")
    (run,) = found(root, read_headers=True)
    assert (run.tr_s, run.start_time_s) == (expected["RepetitionTime"], 0)
    assert (run.bold.resampling.phase_axis, run.bold.resampling.voxels_per_hz) == (2, -expected["TotalReadoutTime"])
    assert "Slice timing is not corrected" in " ".join(run.notes)


@pytest.mark.parametrize(
    ("fault", "said"),
    [("absent", "--raw-dir"), ("link", "datalad get"), ("echoes", "--level full"), ("moved", "lie elsewhere")],
)
def test_a_raw_run_that_cannot_serve_is_refused(study, tmp_path, fault, said):
    raw = touch(tmp_path, "sub-01/func/sub-01_task-rest_acq-b_bold.nii") / "sub-01/func/sub-01_task-rest_bold.nii"
    if fault == "link":
        raw.symlink_to("../../.git/annex/objects/none")
    elif fault == "echoes":
        touch(raw.parent, *(f"sub-01_task-rest_echo-{echo}_bold.nii" for echo in (1, 2)))
    elif fault == "moved":
        minimal.save(raw, minimal.points(minimal.GRID, minimal.SHAPE), minimal.FROM_MAP @ minimal.GRID)
    assert said in str(found(study / "in", read_headers=True, raw_dir=tmp_path)[0].error)


@pytest.mark.parametrize(
    "metadata",
    [
        {"TotalReadoutTime": 0.05251, "EffectiveEchoSpacing": 1},
        {"EffectiveEchoSpacing": 0.00059},
        {"EchoSpacing": 0.00119341, "ParallelReductionFactorInPlane": 2},
        {"WaterFatShift": 9.2227266, "EPIFactor": 35, "ImagingFrequency": 127.7325},
        {"WaterFatShift": 9.2227266, "EPIFactor": 35, "MagneticFieldStrength": 3},
    ],
)
def test_the_readout_time_is_that_of_sdcflows_examples(metadata):
    found = _phase_encoding({"PhaseEncodingDirection": "j-", **metadata}, GRID, None)
    assert found == (1, pytest.approx(-0.05251, abs=5e-6))


@pytest.mark.parametrize(
    ("metadata", "said"),
    [
        ({"TotalReadoutTime": 0.05}, "PhaseEncodingDirection"),
        ({"PhaseEncodingDirection": "j"}, "needs a readout time"),
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 52}, "in seconds"),
    ],
)
def test_a_field_map_needs_its_metadata(metadata, said):
    with pytest.raises(DataError, match=said):
        _phase_encoding(metadata, GRID, None)


KEYS = "TotalReadoutTime EffectiveEchoSpacing EchoSpacing ParallelReductionFactorInPlane WaterFatShift EPIFactor"


@given(
    st.dictionaries(
        st.sampled_from([*KEYS.split(), "ImagingFrequency"]), st.none() | st.floats() | st.text() | st.lists(st.none())
    )
)
def test_any_metadata_give_a_readout_time_or_a_refusal(metadata):
    try:
        assert 0 < _phase_encoding({"PhaseEncodingDirection": "i", **metadata}, GRID, None)[1] <= 1
    except DataError as error:
        assert error.remedy
