"""A folder that is used again holds current results or names the others, and keeps the good ones."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp import version
from bidsapp.participant import jobs, page
from bidsapp.spatial.atlases.atlas import Atlas, find_atlas
from bidsapp.spatial.atlases.parcellation import Download
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names
from bidsapp.store.records import Product
from bidsapp.store.work import Bundle, Maker, Remarks, Work
from tests.store.study import FRAMES, MODEL, PLUGIN_STEP, RECIPE, results, same
from tests.subject import DLABEL, DSEG, copy_fmriprep
from tests.written import only, table

RUN = "sub-01_task-cards_run-1"
BOTH = ("first", "second")
EVERYTHING = (
    *(*MODEL, "--glm-residuals", "--combine-runs", "--dense", "--condition-connectomes", "--export", "mindy", "xml"),
    *("--maps", "tsnr", "alff", "--exact-time", 40, "--connectivity", "fisherz"),
)


def noise(study, name, seed, header="pulse\n", frames=FRAMES, columns=1):
    rows = np.random.default_rng(seed).normal(size=(frames, columns))
    study.write(name, header + "".join("\t".join(f"{value:+.4f}" for value in row) + "\n" for row in rows))


def seed_image(study, number):
    values = np.roll(np.arange(376) < 20, 40 * number)[None].astype("f4")
    axes = nib.cifti2.ScalarAxis(["seed"]), nib.load(DLABEL).header.get_axis(1)
    nib.Cifti2Image(values, axes).to_filename(study.folder / "spot.dscalar.nii")


def set_tr(study, tr_s):
    for path in study.data.rglob("*.dtseries.nii"):
        image = nib.load(path, mmap=False)
        axes = nib.cifti2.SeriesAxis(0, tr_s, FRAMES), image.header.get_axis(1)
        nib.Cifti2Image(image.get_fdata(dtype="f4"), axes).to_filename(study.touch(path))
        study.write(path.with_name(path.name.replace(".dtseries.nii", ".json")), json.dumps({"RepetitionTime": tr_s}))


def confounds(study, number):
    path = only(study.data, f"{RUN}_*timeseries.tsv")
    changed = table(path).assign(global_signal=np.random.default_rng(number).normal(size=FRAMES))
    study.write(path, changed.to_csv(sep="\t", index=False, na_rep="n/a"))


def physio(study, number):
    for run in (1, 2):
        noise(study, f"physio/sub-01_task-cards_run-{run}_physio.tsv", number + run)


def regressors(study, number):
    noise(study, "more.tsv", number, frames=2 * FRAMES)


def plugin(study, number):
    study.write("lab.toml", RECIPE + PLUGIN_STEP)
    study.write_plugin(number / 10)


def ica(study, number):
    study.write("lab.toml", RECIPE + '[[step]]\ndo = "ica"\nmixing = "mixing.tsv"\nlabels = "noise.csv"\n')
    noise(study, "mixing.tsv", 0, "", columns=3)
    study.write("noise.csv", f"{number + 1}\n")


def rest(study, number):
    scale = '[[step]]\ndo = "scale"\nmethod = "zscore"\nreference = "rest"\n'
    study.write("lab.toml", RECIPE.replace("[[step]]", scale + "[[step]]"))
    study.scan("sub-01_task-rest", 10 + number)


def fidl(study, start_s=4):
    study.write("cards.fidl", "2 win loss\n" + "".join(f"{start_s + 22 * at} {at % 2} 10\n" for at in range(8)))


def earlier_run(study, number):
    """The second run's place on a .fidl's time line follows from the first one's length."""
    if not number:
        fidl(study)
    study.scan(RUN, 1, FRAMES - 4 * number)


#: For each thing that results rest on: what writes its version 0 or 1, and the flags under which it is read.
SOURCES = {
    "image": (lambda study, number: study.scan(RUN, 10 + number), EVERYTHING),
    "confounds": (confounds, ()),
    "TR": (lambda study, number: set_tr(study, 2.0 + number), MODEL),
    "events": (lambda study, number: study.write_events(4 + 3 * number), (*MODEL, "--export", "mindy")),
    "conditions": (lambda study, n: study.write_events(4, ("win", ("loss", "draw")[n])), ("--condition-connectomes",)),
    "atlas": (lambda study, number: study.draw_atlas("first", 7 * number), (*MODEL, "--combine-runs")),
    "seed": (seed_image, ("--seed-map", "spot.dscalar.nii")),
    "custom confounds": (physio, ("--custom-confounds", "physio")),
    "regressors": (regressors, (*MODEL, "--glm-regressors", "more.tsv")),
    "plug-in": (plugin, ("--plugin", "steps.py", *MODEL)),
    "ICA labels": (ica, ()),
    "rest run": (rest, ("--task-id", "cards")),
    "fidl": (lambda study, number: fidl(study, 4 + 3 * number), (*MODEL, "--events", "cards.fidl")),
    "earlier run": (earlier_run, ("--condition-connectomes", "--export", "mindy", "--events", "cards.fidl")),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_change_to_what_results_rest_on_is_followed(study, source):
    write, flags = SOURCES[source]
    write(study, 0)
    study.participant(*flags)
    before = results(study.out)
    write(study, 1)
    study.participant(*flags)
    after, fresh = results(study.out), study.fresh(*flags)
    assert sorted(after) == sorted(fresh)
    assert [name for name in fresh if not same(after[name], fresh[name])] == []
    assert not all(same(before[name], after.get(name)) for name in before)


@pytest.mark.parametrize("change", ["image", "plug-in", "--min-coverage"])
def test_what_is_not_asked_for_again_does_not_outlive_what_it_rests_on(study, change):
    plugin(study, 0)
    study.write("other.toml", RECIPE.replace("global_signal", "csf") + PLUGIN_STEP)
    seed_image(study, 0)
    every, flags = (*EVERYTHING, "--seed-map", "spot.dscalar.nii"), ("--plugin", "steps.py")
    study.participant(*every, *flags, recipes=("lab", "other"))
    if change in SOURCES:
        SOURCES[change][0](study, 1)
    else:
        flags += (change, 1)
    call = study.participant(*flags)
    study.assert_current(call, study.fresh(*every, *flags, recipes=("lab", "other")))


def test_harmless_changes_rewrite_nothing_and_are_hashed_once(study, hashed, monkeypatch):
    physio(study, 0)
    flags = (*EVERYTHING, "--custom-confounds", "physio")
    study.participant(*flags, atlases=BOTH)
    times = study.times()

    def release():
        for module in (page, version):
            monkeypatch.setattr(module, "__version__", "99.0")

    for change in (study.copy_input, study.move, release):
        change()
        assert study.participant(*flags).warnings == ""
        hashed.clear()
        study.participant(*flags)
        assert (study.times(), hashed) == (times, [])


def test_a_file_that_moves_is_followed_to_its_new_place(study):
    """The old copy may then change, and the new one is watched."""
    events = study.write("a/events.tsv", only(study.data, "*events.tsv").read_text())
    study.participant(*MODEL, "--events", "a/events.tsv")
    times, moved = study.times(), study.write("in/code/events.tsv", events.read_text())
    study.participant(*MODEL, "--events", moved)
    study.write(events, "changed")
    assert (study.participant().warnings, study.times()) == ("", times)
    study.write(moved, "changed")
    assert "_statmap.tsv" in study.participant().warnings


def test_a_remark_in_a_sidecar_costs_no_other_result(study):
    study.participant(*MODEL, "--dense", atlases=BOTH)
    before = results(study.out)
    study.write(only(study.data, f"{RUN}_*bold.json"), json.dumps({"RepetitionTime": 2.0, "TaskName": "cards"}))
    assert "outdated" not in study.participant().warnings
    assert results(study.out) == before


def test_overwrite_does_not_trust_size_and_time(study):
    study.participant("--dense")
    study.clock_s = only(study.data, f"{RUN}_*.nii").stat().st_mtime - 3
    study.scan(RUN, 99)
    study.participant("--overwrite")
    assert [path.name[: len(RUN)] for path in study.out.rglob("*.dtseries.nii")] == [RUN.replace("run-1", "run-2")]


@pytest.mark.parametrize(("kind", "spared"), [("run", ()), ("parcels", ("_qc.tsv",)), ("glm", ("_relmat.tsv",))])
def test_a_raised_revision_outdates_a_kind_and_what_is_made_from_it(study, monkeypatch, kind, spared):
    study.participant(*MODEL)
    times = study.times()
    monkeypatch.setitem(version.REVISIONS, kind, 2)
    assert "computes it differently" in study.participant(*MODEL, "--dry-run").printed
    offered = {name for record in study.current() for name in record.files}
    assert {end for end in ("_qc.tsv", "_relmat.tsv", "_statmap.tsv") if any(n.endswith(end) for n in offered)} == {
        *spared,
        *(("_qc.tsv",) if spared else ()),
    }
    study.participant(*MODEL)
    assert all(time != times[name] for name, time in study.times().items() if name.endswith("_statmap.tsv"))
    assert not Ledger(study.out, study.data).outdated("sub-01")


def test_an_input_that_was_read_for_one_child_alone_outdates_it(tmp_path):
    """As the volume beside a GIFTI run is, for an atlas of the subcortex."""
    scan, volume = tmp_path / "scan", tmp_path / "volume"
    run = Product("run", Names(tmp_path / "out", {"sub": "01"}), inputs=[scan], optional=[volume], runs=["sub-01"])

    def make(atlas, *read):
        works = [Work(run, lambda _: Remarks(read=read)), Work(run.child("parcels", atlas=atlas), lambda _: None)]
        ledger = Ledger(tmp_path / "out", tmp_path)
        Maker(ledger).make(Bundle(run, works), memoryview(b""))
        return [record.labels.get("atlas") for record in ledger.current("sub-01") if record.labels]

    scan.write_text("1")
    volume.write_text("1")
    make("cortex")
    assert make("subcortex", volume) == ["cortex", "subcortex"]
    volume.write_text("22")
    assert make("cortex") == ["cortex"]


def test_a_download_without_a_hash_counts_by_its_contents(study, monkeypatch):
    def downloaded(*arguments):
        (part,) = find_atlas(*arguments).parts
        source = replace(part.sources[0], downloads=(Download("", part.sources[0].paths[0]),))
        return Atlas((replace(part, sources=(source,), fingerprint="of its address"),))

    monkeypatch.setattr("bidsapp.spatial.atlases.atlas.find_atlas", downloaded)
    study.participant()
    study.draw_atlas("first", 9)
    assert "its input first.dlabel.nii has changed" in study.participant("--dry-run").printed


def test_a_mask_counts_and_two_spaces_leave_each_other_alone(study):
    shutil.rmtree(study.data)
    copy_fmriprep(study.data, ["01"])
    study.write("lab.toml", RECIPE.partition("\n")[2])  # so that the CIFTI run does not read the volume
    in_volume = ("--file-format", "nifti", "--atlas", DSEG)
    assert study.participant("--atlas", DLABEL, atlases=()).status == 0
    assert "toy" not in study.participant(*in_volume, atlases=()).warnings.replace("toy_dseg.nii.gz", "")
    assert sorted(record.kind for record in study.current()) == ["page", "parcels", "parcels", "run", "run"]
    mask = nib.load(path := only(study.data, "*_mask.nii.gz"))
    nib.save(nib.Nifti1Image(np.roll(mask.get_fdata(), 1, 0).astype("u1"), mask.affine), path)
    assert {record.space["space"] for record in study.current() if record.space} == {"fsLR"}


# Runs that come and go


@pytest.mark.parametrize(("old", "new"), [("run-2", "run-3"), ("ses-a", "ses-b")])
def test_a_renamed_run_leaves_nothing_under_its_old_name(study, old, new):
    shutil.rmtree(study.data / "sub-01")
    for run in (1, 2):
        study.scan(f"sub-01_ses-a_task-cards_run-{run}", run)
    flags = (*MODEL, "--combine-runs", "--export", "mindy")
    study.participant(*flags)
    study.rename(old, new)
    assert f"is now called sub-01_{'ses-b' if new == 'ses-b' else 'ses-a'}" in study.participant(*flags).warnings
    assert results(study.out) == study.fresh(*flags)


def test_results_that_lack_a_later_run_are_named(study):
    flags = (*MODEL, "--combine-runs", "--export", "mindy")
    study.participant(*flags)
    study.scan("sub-01_task-cards_run-3", 3)
    call = study.participant()
    study.assert_current(call, study.fresh(*flags))
    assert "made without sub-01_task-cards_run-3" in call.warnings
    assert "made without sub-01_task-cards_run-3" in study.group().warnings
    assert "made without" not in study.participant(*flags).warnings


def test_results_that_lack_a_run_which_only_another_recipe_has_cleaned_are_named(study):
    flags = (*MODEL, "--combine-runs")
    study.participant(*flags)
    study.scan("sub-01_task-cards_run-3", 3)
    assert "lab: made without sub-01_task-cards_run-3" in study.participant(*flags, recipes=["other"]).warnings
    assert "made without sub-01_task-cards_run-3" in study.group().warnings
    assert "made without" not in study.participant(*flags).warnings


def test_an_export_that_lacks_a_run_on_an_earlier_atlas_is_named_in_later_calls_too(study):
    study.scan("sub-01_task-cards_run-3", 3)
    study.participant("--export", "mindy", atlases=["second"])
    study.scan("sub-01_task-cards_run-3", 4)
    study.participant("--export", "mindy")
    assert "lab: made without sub-01_task-cards_run-3" in study.participant(recipes=["other"]).warnings
    assert "made without" not in study.participant("--export", "mindy", atlases=["second"]).warnings


def test_a_fit_gives_way_to_one_of_the_same_runs_under_another_name(cohort):
    cohort.participant(*MODEL, "--participant-label", "01")
    cohort.scan("sub-01_task-cards_run-2", 9)
    cohort.participant(*MODEL, "--participant-label", "01")
    assert [record.source.get("acq") for record in cohort.current() if record.kind == "glm"] == ["joined"]
    assert results(cohort.out) == cohort.fresh(*MODEL, "--participant-label", "01")


def test_a_deleted_run_keeps_its_results_and_leaves_the_fit(study):
    study.participant(*MODEL, "--combine-runs")
    study.delete(RUN)
    assert f"input is gone: {RUN} (" in study.participant(*MODEL, "--combine-runs").warnings
    assert {record.kind: len(record.runs) for record in study.current() if not record.labels} == {
        "run": 1, "glm": 1, "joined": 2, "page": 0
    }  # fmt: skip


def test_a_link_without_content_costs_no_result(study):
    study.scan("sub-01_task-cards_run-3", 3)
    study.participant(*MODEL, "--combine-runs")
    times, image = study.times(), only(study.data, f"{RUN}_*.nii")
    annexed = image.rename(study.folder / "annexed")
    image.symlink_to(study.folder / "dropped")
    assert "whose image is out of reach" in study.participant(*MODEL, "--combine-runs", status=66).warnings
    annexed.rename(study.folder / "dropped")
    assert (study.participant(*MODEL, "--combine-runs").warnings, study.times()) == ("", times)


def test_a_refusal_goes_with_its_run(study):
    study.write(only(study.data, f"{RUN}_*timeseries.tsv"), "csf\n1\n")
    study.participant(status=65)
    study.delete(RUN)
    study.participant()
    assert not Ledger(study.out, study.data).refusals("sub-01")
    assert "run-1" not in (study.out / "sub-01.html").read_text()


# Refusals, kills and calls that overlap


def test_after_a_refusal_the_old_settings_find_their_results(study):
    study.participant(*MODEL)
    times = study.times()
    assert "_relmat.tsv" in study.participant("--dummy-scans", FRAMES, "--overwrite", status=65).warnings
    assert not [record for record in study.current() if record.runs]
    assert (study.participant(*MODEL).warnings, study.times()) == ("", times)
    assert f"dummy_frames = {FRAMES}" not in only(study.out, "*_recipe.toml").read_text()


@pytest.mark.parametrize("ending", ["_dseg.dlabel.nii", "_dseg.tsv", "_relmat.tsv", "_statmap.tsv", ".html"])
def test_a_call_is_killed_and_the_atlas_drawn_back(study, ending):
    study.participant(*MODEL)
    before, copy = results(study.out), only(study.out, "tpl-*.dlabel.nii").read_bytes()
    study.draw_atlas("first", 9)
    with study.killed_at(lambda target: target.name.endswith(ending)):
        study.participant(*MODEL, status=130)
    study.draw_atlas("first", 0)
    study.participant(*MODEL)
    assert (results(study.out), only(study.out, "tpl-*.dlabel.nii").read_bytes()) == (before, copy)
    assert not list(study.out.rglob("*.part"))


@pytest.mark.parametrize("flags", [(), ("--dummy-scans", 3, "--overwrite")])
def test_a_call_that_runs_within_another_leaves_nothing_unaccounted_for(study, monkeypatch, flags):
    writing = jobs._writing

    def interrupted(result):
        monkeypatch.setattr(jobs, "_writing", writing)
        study.participant(*flags, atlases=["second"])
        return writing(result)

    monkeypatch.setattr(jobs, "_writing", interrupted)
    study.assert_current(study.participant(), study.fresh(atlases=BOTH))
    study.scan(RUN, 99)
    study.assert_current(study.participant("--overwrite"), study.fresh(atlases=BOTH))


@pytest.mark.parametrize("pattern", ["sub-01.html", "CITATION.md", "tpl-*.tsv", "*run-1*_relmat.tsv", "*.mat"])
def test_a_deleted_output_is_made_again(study, pattern):
    study.participant("--export", "mindy")
    (path := min(study.out.rglob(pattern))).unlink()
    study.participant("--export", "mindy")
    assert path.exists()


# The dry run


def states(study, *flags):
    """By section and product: the first word of what the dry run says of it."""
    found, before = {}, {path: path.stat().st_mtime_ns for path in study.folder.rglob("*")}
    for section in study.participant(*flags, "--dry-run").printed.split("\n\n"):
        title = section.partition("\n")[0].removeprefix("sub-01").lstrip("_ ").removeprefix("task-cards").strip("_ ")
        found |= {
            (title, kind): word for kind, word in re.findall(r"  (\w+)[^:\n]*: +(current|outdated|still)", section)
        }
    assert {path: path.stat().st_mtime_ns for path in study.folder.rglob("*")} == before
    return found


def test_the_dry_run_says_of_each_product_what_the_call_will_do(study):
    flags = (*MODEL, "--combine-runs", "--export", "mindy")
    tops = [("run-1", "run"), ("run-2", "run"), ("(GLM)", "glm"), ("(joined)", "joined"), ("(export)", "gathered")]

    def words():
        found = states(study, *flags)
        study.participant(*flags)
        return " ".join(found[top] for top in [*tops, ("(the rest)", "page")])

    assert words() == "still still still still still still"
    assert words() == "current current current current current current"
    study.scan(RUN, 99)
    assert f"its input {RUN}_space-fsLR_den-91k_bold.dtseries.nii has changed" in study.participant("--dry-run").printed
    assert words() == "outdated current outdated outdated outdated outdated"
    study.write_events(7)
    assert words() == "current current outdated current outdated outdated"
    study.scan("sub-01_task-cards_run-3", 3)
    assert words() == "current current outdated outdated outdated outdated"
    study.copy_input()
    assert words() == "current current current current current current"


def test_a_finished_run_costs_the_same_however_many_there_are(study, monkeypatch):
    """In reads of records and listings of their folder, and with no image opened."""
    counts = []
    for runs in ((), (3, 4, 5, 6)):
        for run in runs:
            study.scan(f"sub-01_task-cards_run-{run}", run)
        study.participant(*MODEL, "--combine-runs")
        with monkeypatch.context() as patch:
            reads, listed, read, glob = [], [], Ledger._read, Path.glob
            patch.setattr(Ledger, "_read", lambda *args, to=reads, by=read: to.append(1) or by(*args))
            patch.setattr(Path, "glob", lambda *args, to=listed, by=glob: to.append(args[0].name) or by(*args))
            patch.setattr("bidsapp.denoise.run_data.RunData.image", None)
            study.participant(*MODEL, "--combine-runs")
        counts.append((len(reads), listed.count("ledger")))
    assert counts[1][0] <= 3 * counts[0][0]
    assert counts[1][1] == counts[0][1]
