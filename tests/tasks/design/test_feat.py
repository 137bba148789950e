"""FEAT's designs, against the matrices and fits that FSL made of them and against closed forms."""

import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.stats import gamma

from bidsapp.denoise.steps.gaussian import running_line
from bidsapp.errors import BoldwashError, DataError, UsageError
from bidsapp.inputs.events.sources import EventSources
from bidsapp.inputs.run import Bold, Run
from bidsapp.tasks.design.conditions import bind_conditions, event_columns, with_derivatives
from bidsapp.tasks.design.stimuli import read_stimuli
from bidsapp.tasks.events import nuisance_events
from bidsapp.tasks.models.contrasts import bind_contrasts
from bidsapp.tasks.models.feat import parse_fsf
from bidsapp.tasks.models.files import load_model
from bidsapp.tasks.options import Options
from tests.tasks.feat_template import template
from tests.tasks.studies import EVENTS, MOTION, N_FRAMES, TR, add_run, dense, expected_response, statmap
from tests.written import only, table

#: The largest difference from design.mat, as a share of a column's range.
DESIGNS = {
    **dict.fromkeys(("tone_gammadiff", "tone_gaussian", "tone_gamma_basis", "tone_fir"), 1e-6),
    **dict.fromkeys(("av.feat", "av_motion", "flanker", "tone_default", "tone_con_f", "tone_contrast_mask"), 0.001),
    **dict.fromkeys(("tone_motion_reg", "tone_motion_reg_der"), 0.001),
    "fluency": 0.02,
}


def a_run(n_frames, tr_s, **entities):
    bold = Bold("nifti", (Path("/input/bold.nii.gz"),), {})
    return Run({"sub": "01", **entities}, Path("/input"), bold, tr_s, n_frames)


def design_of(model, run, *patterns, highpass_s=0):
    events, _ = read_stimuli(run, model, EventSources(patterns=tuple(map(str, patterns))))
    conditions = bind_conditions(model, [events])
    columns = [
        x[model.deleted_frames :] for x in event_columns(conditions, events, [events], run.tr_s, run.n_frames, [])
    ]
    if sigma := highpass_s / (2 * run.tr_s):
        columns = [running_line(x, sigma, int(3 * sigma), "zero") for x in columns]
    return with_derivatives(conditions, columns).values


def fsf(evs=("go", "stop"), **changes):
    plain = {f"deriv_yn{ev}": 0 for ev in range(1, len(evs) + 1)}
    return parse_fsf(template(evs, {}, **plain | changes), Path("a.fsf"))


def write_evs(folder, shift_s=0, **names):
    folder.mkdir(exist_ok=True)
    for kind, name in (names or {"go": "go.txt", "stop": "stop.txt"}).items():
        np.savetxt(folder / name, [(onset + shift_s, length, 1) for onset, length, each in EVENTS if each == kind])
    return folder


def matrix(path):
    return np.loadtxt(path.read_text().split("/Matrix")[1].splitlines(), ndmin=2)


def vest(rows, count="NumPoints", names=()):
    header = "".join(f"/ContrastName{n}\t{name} \n" for n, name in enumerate(names, 1))
    body = "".join("\t".join(map(str, row)) + "\t\n" for row in rows)
    return f"{header}/NumWaves\t{len(rows[0])}\n/{count}\t{len(rows)}\n/PPheights\t1\n\n/Matrix\n{body}"


def test_real_templates_are_read_or_refused_by_name(shared):
    paths, refused = [*shared.glob("real/fsf/*.fsf"), *shared.glob("real/feat/*/design.fsf")], {}
    for path in paths:
        try:
            assert not any("con_real" in note for note in load_model(str(path)).notes), path
        except UsageError as error:
            refused[path.stem] = error.cause
    assert len(paths) == 43 and sorted(refused) == ["trust_nppi", "trust_ppi", "trust_ppi_wpaths"]
    assert all("shape12 to '4': an interaction" in cause for cause in refused.values())


@pytest.mark.parametrize("name", DESIGNS)
def test_designs_and_contrasts_are_feats(shared, tmp_path, name):
    folder = shared / "real" / "feat" / name
    model, text = load_model(str(folder / "design.fsf")), (folder / "design.fsf").read_text()
    for ev, condition in enumerate(model.conditions, 1):
        for alias in condition.aliases:
            shutil.copy(folder / f"custom_timing_files/ev{ev}.txt", tmp_path / f"{alias}.txt")
    wanted, tr_s = matrix(folder / "design.mat"), float(re.search(r"fmri\(tr\) (.*)", text)[1])
    ours = design_of(model, a_run(len(wanted), tr_s), tmp_path, highpass_s=model.highpass_s)
    wanted = wanted[:, : ours.shape[1]]  # motion follows
    error = (np.abs(ours - ours.mean(axis=0) - wanted).max(axis=0) / np.ptp(wanted, axis=0)).max()
    assert error < DESIGNS[name]

    def weights(model):
        columns = [column for condition in model.conditions for column in condition.columns][: ours.shape[1]]
        found = bind_contrasts(model, [column for each in model.conditions for column in each.columns], {})
        return [(each.name, [[row.get(column, 0) for column in columns] for row in each.rows]) for each in found]

    assert weights(model) == weights(load_model(str(folder / "design.mat")))
    t_rows = [rows[0] for name, rows in weights(model) if not name.startswith("ftest")]
    assert t_rows == matrix(folder / "design.con")[:, : ours.shape[1]].tolist()


@pytest.mark.parametrize("design", ["design.mat", "design.fsf"])
def test_fits_are_films(shared, boldwash, tmp_path, design):
    feat, func = shared / "real" / "feat" / "av.feat", tmp_path / "in" / "sub-01" / "func"
    func.mkdir(parents=True)
    stem = "sub-01_task-av_space-T1w_desc"
    shutil.copy(feat / "filtered_func_data.nii.gz", func / f"{stem}-preproc_bold.nii.gz")
    shutil.copy(feat / "mask.nii.gz", func / f"{stem}-brain_mask.nii.gz")
    (func / f"{stem}-preproc_bold.json").write_text('{"RepetitionTime": 3}')
    still = "\t".join(MOTION) + "\n" + "0\t0\t0\t0\t0\t0\n" * 45
    (func / "sub-01_task-av_desc-confounds_timeseries.tsv").write_text(still)
    flags = ("--recipe", "none", "--dense", "--glm", feat / design, "--nprocs", 1)
    status, printed = boldwash(tmp_path / "in", tmp_path / "out", "participant", *flags)
    assert status == 0, printed
    inside = nib.load(feat / "mask.nii.gz").get_fdata() > 0
    for number, name in enumerate(["auditory", "visual"], 1):
        for ours, theirs, least in [("effect", "cope", 0.999), ("variance", "varcope", 0.99), ("z", "zstat", 0.99)]:
            (got,) = (each[inside] for each in dense(tmp_path / "out", f"*-{name}_stat-{ours}_*.nii.gz").values())
            want = nib.load(feat / f"stats/{theirs}{number}.nii.gz").get_fdata()[inside]
            assert np.corrcoef(got, want)[0, 1] > least
            assert got @ want / (want @ want) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("skip", "off", "on", "phase", "stop", "ndelete", "frames"),
    [
        (0, 2, 3, 0, -1, 0, "001110011100"),
        (0, 2, 3, 3, -1, 0, "110011100111"),
        (2, 2, 3, 2, 6, 0, "001110010000"),
        (1, 2, 3, 7, -1, 2, "0111001110"),
    ],
)
def test_square_waves(skip, off, on, phase, stop, ndelete, frames):
    wave = {"skip1": skip, "off1": off, "on1": on, "phase1": phase, "stop1": stop}
    model = fsf(["a"], shape1=0, convolve1=0, ndelete=ndelete, **wave)
    assert design_of(model, a_run(12, 1))[:, 0] == pytest.approx(list(map(int, frames)))


def test_a_wave_is_averaged_over_as_much_of_the_response_as_has_passed():
    column = design_of(fsf(["a"], shape1=0, convolve1=2, off1=4, on1=100), a_run(20, 1))[:, 0]
    times_s = np.arange(20) + 0.5
    assert column == pytest.approx(gamma.cdf(times_s - 4, 4, scale=1.5) / gamma.cdf(times_s, 4, scale=1.5), abs=0.01)


def test_an_unconvolved_ev_is_its_value_in_the_middle_of_each_frame(tmp_path):
    (tmp_path / "a.txt").write_text("1.2 2 5\n8.9 0.2 1\n")
    assert design_of(fsf(["a"], convolve1=0), a_run(5, 2), tmp_path)[:, 0] == pytest.approx([0, 5, 0, 0, 1])


def test_an_ev_is_made_orthogonal_before_its_derivative_is_taken(tmp_path):
    run, changes = a_run(N_FRAMES, TR), {"ortho2.0": 1, "ortho2.1": 1, "deriv_yn2": 1}
    go, stop = design_of(fsf(), run, write_evs(tmp_path)).T
    ours = design_of(fsf(**changes), run, tmp_path)
    left = stop - np.polyval(np.polyfit(go, stop, 1), go)
    change = np.gradient(left) - np.polyval(np.polyfit(left, np.gradient(left), 1), left)
    assert ours - ours.mean(axis=0) == pytest.approx(np.c_[go - go.mean(), left, change], abs=1e-9)
    basis = design_of(fsf(["go"], convolve1=4, basisfnum1=3, basisfwidth1=15, basisorth1=1), run, tmp_path)
    assert np.corrcoef(basis.T) == pytest.approx(np.eye(3), abs=1e-9)


@pytest.mark.parametrize(
    ("named", "files", "given"),
    [
        (("sub-07_run-01_b.txt", "sub-07_run-01_a.txt"), ("sub-01_b.txt", "sub-01_a.txt"), ""),  # not by the titles
        (("go_run1.txt", "stop_run1.txt"), ("go_run2.txt", "stop_run2.txt"), "{condition}_run{run}.txt"),
        (("EVDIR_go.txt", "{{SUB}}_no_go.txt"), ("go.txt", "no_go.txt"), ""),
        (("$onsets_1", "$onsets_2"), ("A.txt", "B.txt"), ""),
    ],
)
def test_evs_find_their_events(tmp_path, named, files, given):
    write_evs(tmp_path, go=files[0], stop=files[1])
    model = fsf("ab", custom1=f'"/study/{named[0]}"', custom2=f'"/study/{named[1]}"')
    ours = design_of(model, a_run(N_FRAMES, TR, run="2"), tmp_path / given)
    assert ours == pytest.approx(np.c_[expected_response("go"), expected_response("stop")], abs=0.01)


def test_an_ev_does_not_take_the_events_of_another(tmp_path):
    model = fsf(["go", "b"], custom2='"SUB_no_go.txt"', shape2="EV_SHAPE")
    assert not design_of(model, a_run(N_FRAMES, TR), write_evs(tmp_path, go="go.txt"))[:, 1].any()


def test_one_runs_file_is_not_fitted_to_all(tmp_path):
    model, sources = fsf(["a"], custom1='"go_run1.txt"'), EventSources(patterns=(str(tmp_path),))
    write_evs(tmp_path, go="go_run1.txt")
    with pytest.raises(DataError, match="named for one run"):
        bind_conditions(model, [read_stimuli(a_run(50, 1, run=run), model, sources)[0] for run in "12"])


@pytest.mark.parametrize("given", [[""], ["{condition}"], ["go.txt", "mcf.par.1", "mcf.par.2"]])
def test_one_column_evs_are_told_apart_by_their_whole_names(tmp_path, given):
    values = np.random.default_rng(0).normal(size=(2, 48))
    write_evs(tmp_path, go="go.txt")
    changes = {"ndelete": 2}
    for ev in (2, 3):
        np.savetxt(tmp_path / f"mcf.par.{ev - 1}", values[ev - 2])
        changes |= {f"shape{ev}": 2, f"convolve{ev}": 0, f"custom{ev}": f'"/study/mcf.par.{ev - 1}"'}
    model, patterns = fsf(["go", "x", "y"], **changes), [tmp_path / each for each in given]
    if given == ["{condition}"]:
        (tmp_path / "go.txt").rename(tmp_path / "go")
    assert design_of(model, a_run(50, 1), *patterns)[:, 1:] == pytest.approx(values.T)
    with pytest.raises(DataError, match="needs 49 numbers, and has 48"):
        design_of(model, a_run(51, 1), *patterns)


def test_volumes_are_not_deleted_twice(tmp_path):
    with pytest.raises(DataError, match="ndelete seem to be gone"):
        design_of(fsf(ndelete=4, npts=54), a_run(50, 1), write_evs(tmp_path))


def test_deleted_volumes_unfiltered_evs_and_series_in_a_fit(study):
    add_run(study.root)
    evs, seed = write_evs(study.folder / "ev", shift_s=-4 * TR), np.random.default_rng(1).normal(size=N_FRAMES - 4)
    np.savetxt(evs / "seed.txt", seed)
    changes = {"ndelete": 4, "shape3": 2, "convolve3": 0, "tempfilt_yn1": 0, "tempfilt_yn3": 0}
    path = study.file("a.fsf", template(("go", "stop", "seed"), {}, **changes))
    assert "EV files count time from the end of the 4 deleted" in study("--glm", path, "--events", evs)
    design = table(only(study.out, "*stat-glm*_design.tsv"))
    go, stop = (expected_response(kind)[4:] for kind in ("go", "stop"))
    assert design.go.to_numpy() == pytest.approx(go - go.mean(), abs=0.01)
    assert np.abs(design.stop - stop + stop.mean()).max() > 0.05
    np.savetxt(evs / "seed.txt", -seed)
    study("--glm", path, "--events", evs)
    assert table(only(study.out, "*stat-glm*_design.tsv")).seed.to_numpy() == pytest.approx(
        seed.mean() - seed, abs=1e-5
    )


def test_a_recipes_events_start_where_the_templates_do(tmp_path):
    options = Options((fsf(ndelete=4),), sources=EventSources(patterns=(str(write_evs(tmp_path, shift_s=-4 * TR)),)))
    _, values, _ = nuisance_events(a_run(N_FRAMES, TR), options, 4, "doublegamma")
    assert values[:, 0] == pytest.approx(expected_response("go")[4:], abs=0.01)
    _, _, notes = nuisance_events(a_run(N_FRAMES, TR), Options((fsf(),), sources=options.sources), 4, "")
    assert "set the template's ndelete to 4" in notes[0]


def test_a_fit_by_title_is_outdated_only_where_the_file_overrules_it(tmp_path):
    sources = EventSources(patterns=(str(write_evs(tmp_path)),))
    for file, n_parts in (("sub-01_go.txt", 0), ("sub-01_stop.txt", 1)):
        options = Options((fsf(["go"], custom1=file),), sources=sources)
        assert len(options.corrections([a_run(N_FRAMES, TR)])) == n_parts


def test_a_finished_design_is_known_by_its_contents(study):
    data, _ = add_run(study.root)
    columns = np.c_[expected_response("go"), expected_response("stop")][3:]
    path = study.file("design.mat", vest(columns))
    study.file("design.con", vest([(1, -1), (0, 0)], "NumContrasts", ["go > stop", "empty"]))
    flags = ("--noise-model", "ols", "--dummy-scans", 3)
    assert "add --dummy-scans 3" in study("--glm", path, status=65)
    study("--glm", path, *flags, fresh=True)
    betas = np.linalg.lstsq(np.c_[columns, np.ones(len(columns))], data.mean(axis=(0, 1)).T[3:])[0]
    assert statmap(study.out, "effect").loc["go > stop"].to_numpy() == pytest.approx(betas[0] - betas[1], rel=1e-4)
    written = only(study.out, "*stat-effect*statmap.tsv").stat().st_mtime_ns
    for suffix in (".con", ".mat"):
        moved = path.with_suffix(suffix).rename(study.folder / f"moved{suffix}")
    study("--glm", moved, *flags)
    assert only(study.out, "*stat-effect*statmap.tsv").stat().st_mtime_ns == written
    study("--glm", study.file("moved.mat", vest(2 * columns)), *flags)
    assert statmap(study.out, "beta").loc["pe1"].to_numpy() == pytest.approx(betas[0] / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("design", "contrasts", "message"),
    [
        ("1 2\n3 4\n", "", "no FEAT matrix"),
        (vest([(1, 2), (3, 4)])[:-5], "", "numpoints is 2, but the matrix has 1"),
        (vest([(1, 2), (3,)]), "", "numwaves is 2, but the matrix has 1 or 2"),
        (vest([(1, "nan")]), "", "line 6 is not a row of finite numbers"),
        (vest([(1, 2)]), vest([(1, 2, 3)], "NumContrasts"), "3 columns where the design needs 2"),
    ],
)
def test_damaged_matrices(tmp_path, design, contrasts, message):
    (tmp_path / "design.mat").write_text(design)
    (tmp_path / "design.con").write_text(contrasts)
    with pytest.raises(BoldwashError, match=message):
        load_model(str(tmp_path / "design.mat"))
