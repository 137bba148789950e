"""XCP-D's command lines: what a mode sets, what wins over it, and what is refused."""

import re

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bidsapp.cli.commands import settings_of
from bidsapp.cli.parser import parse
from bidsapp.errors import UsageError
from tests.subject import CASES, DLABEL, DSEG, copy_fmriprep, voxels

NO_FILTER = "--motion-filter-type none"


def settings(flags):
    return settings_of(parse(["in", "out", "participant", "--atlas", str(DLABEL), *flags.split()]), [])


def table(folder, pattern):
    (path,) = folder.rglob(pattern)
    return np.genfromtxt(path, delimiter="\t", names=True)


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        ("linc", (0, 0, "cifti", "drop", False, 6, 0.5)),
        (f"abcd {NO_FILTER}", (0.3, 240, "cifti", "interpolate", True, 6, 0.5)),
        (f"HBCD {NO_FILTER}", (0.3, 240, "cifti", "interpolate", True, 6, 0.5)),
        ("nichart", (0, 0, "nifti", "drop", False, 0, 0.4)),
        ("linc -f 0.2 -m --smoothing 0 --file-format nifti", (0.2, 240, "nifti", "drop", True, 0, 0.5)),
        ("nichart --min-coverage 0.5 --output-type interpolated", (0, 0, "nifti", "interpolate", False, 0, 0.5)),
        (f"abcd {NO_FILTER} -f -1 -m n --censored-frames nan", (0, 0, "cifti", "nan", False, 6, 0.5)),
        (
            f"abcd {NO_FILTER} -p auto -f auto --smoothing auto --min-coverage auto --file-format auto --min-time -1",
            (0.3, 0, "cifti", "interpolate", True, 6, 0.5),
        ),
    ],
)
def test_a_mode_sets_what_is_not_typed(mode, expected, caplog):
    call = settings(f"--mode {mode}")
    (recipe,) = call.recipes
    censor, rows, width = recipe.censor, recipe.output.censored_frames, recipe.smoothing.volume_fwhm_mm
    found = (censor.fd, censor.min_time_s, call.selection.file_format, rows, call.combine_runs, width)
    assert (*found, call.min_coverage) == expected
    assert (recipe.label, recipe.steps[0].kind, censor.dummy_frames) == ("36P", "despike", 0)
    assert (call.dense, call.analyses.maps, recipe.smoothing.reaches_all) == (True, ("alff", "reho"), False)
    assert "only with --despike n" in caplog.text


def test_a_file_of_flags_wins_over_the_mode_that_it_names(tmp_path):
    (tmp_path / "flags.toml").write_text('mode = "linc"\ndespike = false\ndummy-scans = "auto"\nhead-radius = "auto"')
    (recipe,) = settings(f"--config-file {tmp_path / 'flags.toml'}").recipes
    assert (recipe.steps[0].kind, recipe.censor.dummy_frames, recipe.motion.radius_mm) == (
        "interpolate",
        "auto",
        "auto",
    )


def test_mode_none_changes_only_where_smoothing_reaches():
    assert settings("--mode none -p 36P") == settings("-p 36P")
    assert [settings(f"{mode} --smoothing 6").recipes[0].smoothing.parcels for mode in ("--mode none", "")] == [0, 1]


def test_a_mode_has_xcpds_strategies_filters_and_bands():
    (recipe,) = settings("--mode linc -p gsr_only --despike n --motion-filter-type lp --band-stop-min 6").recipes
    assert [step.kind for step in recipe.steps] == ["interpolate", "detrend", "butterworth", "regress"]
    assert (recipe.label, recipe.steps[-1].regressors, recipe.motion.filter_pad) == ("gsr", ("global",), "constant")
    assert [step.kind for step in settings("--mode linc -p none").recipes[0].steps][1:] == [
        "interpolate",
        "butterworth",
    ]
    assert settings("--mode linc --upper-bpf 0.1").analyses.alff_band_hz == (0.01, 0.1)
    assert settings("--mode linc --disable-bandpass-filter").analyses.maps == ("reho",)


def test_every_flag_of_xcpd_is_carried_out_or_noted(caplog):
    caplog.set_level("INFO")
    noted = """--linc_qc --abcc-qc y --output-run-wise-correlations n --warp-surfaces-native2std --debug pdb
        --report-output-level session --aggregate-session-reports 4 --output-layout multiverse --use-plugin x.yml
        --md-only-boilerplate"""
    call = settings(f"--mode linc --create-matrices 300 all 480 --censor-between 4 --skip reho {noted}")
    assert (call.analyses.exact_times_s, call.analyses.maps) == ((300, 480), ("alff",))
    assert call.recipes[0].censor.shortest_segment == 5
    for flag in re.findall(r"--\S+", noted):
        assert f"{flag.replace('_', '-')} changes no number" in caplog.text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--mode link", "Did you mean 'linc'"),
        ("--mode hbcd", "needs --motion-filter-type"),
        ("--mode linc --output-type interpolated", "always censored"),
        (f"--mode abcd {NO_FILTER} --output-type censored", "always interpolated"),
        ("--mode none --smoothing auto", "--smoothing auto"),
        ("-f -1", "For off, give 0"),
        ("--mode linc -p aroma", "--datasets aroma=PATH"),
        ("--mode linc --boilerplate-only", "--boilerplate-only"),
        ("--config-file FILE", "XCP-D's"),
    ],
)
def test_what_cannot_be_carried_out_is_refused_by_name(flags, words, tmp_path):
    (tmp_path / "xcp_d.toml").write_text('[execution]\nfmri_dir = "/in"\n[workflow]\nmode = "linc"')
    with pytest.raises(UsageError, match=words):
        settings(flags.replace("FILE", str(tmp_path / "xcp_d.toml")))


def test_a_mode_does_without_what_needs_a_surface(boldwash, tmp_path):
    copy_fmriprep(tmp_path / "in", runs=("1", "2"))
    flags = f"participant --mode abcd {NO_FILTER} --min-time 0 --despike n --nprocs 1 --atlas {DLABEL}".split()
    status, said = boldwash(tmp_path / "in", tmp_path / "out", *flags)
    assert status == 0 and "Left out: ReHo needs a surface" in said and "Left out: smoothing needs" in said
    names = " ".join(path.name for path in (tmp_path / "out").glob("sub-*/func/*"))
    assert "stat-alff" in names and "task-rest_space" in names and not re.search("reho|smoothed", names)
    assert "already done" in boldwash(tmp_path / "in", tmp_path / "out", *flags)[1]


def test_smoothing_makes_copies_and_leaves_the_rest_alone(boldwash, tmp_path):
    source = copy_fmriprep(tmp_path / "in")
    flags = ("--mode", "nichart", "--despike", "n", "--smoothing", 6, "--skip", "reho", "--atlas", DSEG)
    call = (source, out := tmp_path / "out", "participant", *flags, "-f", 0.3, "--min-time", 0)
    call += ("--output-type", "interpolated")
    assert boldwash(*call)[0] == 0
    want = np.loadtxt(CASES / "expected/36P/parcels_nifti.tsv", skiprows=1)
    got = np.loadtxt(next(out.rglob("*_stat-mean_*.tsv")), skiprows=1)
    assert np.abs(got - want).max() < 1e-3 * want.std()

    mask_path = next(source.rglob("*_mask.nii.gz"))
    mask, sigma = voxels(mask_path) > 0, 6 / 2.35482 / np.array(nib.load(mask_path).header.get_zooms())
    for name, frame in (("desc-36P{}_bold", np.s_[..., 7]), ("stat-alff_desc-36P{}_boldmap", ...)):
        plain, copy = (voxels(next(out.rglob(f"*{name.format(end)}.nii.gz")))[frame] for end in ("", "+smoothed"))
        blurred, weight = (ndimage.gaussian_filter(x * 1.0, sigma, mode="constant", truncate=6) for x in (plain, mask))
        assert np.abs(copy.squeeze()[mask] - blurred.squeeze()[mask] / weight[mask]).max() < 2e-3 * plain[mask].std()
    assert "already done" in boldwash(*call)[1]

    # A release that had no such key let smoothing reach parcels. With the key, that was somebody's choice.
    call = (source, out := tmp_path / "old", "participant", "--file-format", "nifti", "-p", "36P", *flags[4:])
    assert boldwash(*call)[0] == 0
    assert "other settings (smoothing.parcels)" in boldwash(*call, "--mode", "none")[1]
    saved = out / "code/desc-36P_recipe.toml"
    saved.write_text(saved.read_text().replace("parcels = true\n", ""))
    assert boldwash(*call, "--mode", "none")[0] == 0
    assert np.abs(np.loadtxt(next(out.rglob("*_stat-mean_*.tsv")), skiprows=1) - got).max() < 1e-3 * got.std()


def test_the_head_is_measured_in_its_own_space_and_skipped_parts_come_later(boldwash, tmp_path):
    source, out = copy_fmriprep(tmp_path / "in"), tmp_path / "out"
    call = (source, out, "participant", "-p", "24P", "-r", "auto", "--atlas", DLABEL)
    confounds = table(source, "*confounds_timeseries.tsv")
    steps = np.abs(np.diff([confounds[f"{kind}_{axis}"] for kind in ("trans", "rot") for axis in "xyz"]))

    def save_mask(space, width):
        image = nib.Nifti1Image(np.pad(np.ones((width,) * 3, "u1"), 1), np.diag([-8.0, 8, 4, 1]))
        (source / "sub-900001/anat").mkdir(exist_ok=True)
        image.to_filename(source / f"sub-900001/anat/sub-900001{space}_desc-brain_mask.nii.gz")

    save_mask("_space-MNI152NLin6Asym", 20)
    assert "no brain mask in its own space" in boldwash(*call)[1]
    for space, width, skipped in (("_space-T2w", 12, "connectivity"), ("", 16, "connectivity"), ("", 16, "alff")):
        save_mask(space, width)
        assert boldwash(*call, "--skip", skipped)[0] == 0
        radius = (3 * width**3 * 256 / 4 / np.pi) ** (1 / 3)
        want = np.repeat([1, radius], 3) @ steps
        np.testing.assert_allclose(table(out, "*_frames.tsv")["fd_censoring"][1:], want, atol=1e-5)
        assert list(out.rglob("*_timeseries.ptseries.nii"))
        assert bool(list(out.rglob("*_relmat.tsv"))) == (skipped != "connectivity")
    save_mask("", 1)
    assert "gives a head radius of 3.9 mm" in boldwash(*call)[1]
