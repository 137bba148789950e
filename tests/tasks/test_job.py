"""What is skipped, redone and refused."""

import json

import numpy as np
import pytest

from tests.tasks.studies import EVENTS, add_run, statmap, write_events
from tests.written import about, only

PLAIN = ("--recipe", "none", "--event-string", "go:spm|stop:spm")


def test_a_second_call_skips_and_changed_events_are_fitted_again(study):
    add_run(study.root)
    study(*PLAIN)
    before = statmap(study.out, "beta")
    assert "already fitted; skipped" in study(*PLAIN)
    only(study.out, "*stat-z_*statmap.tsv").unlink()
    assert "fitted 4 columns" in study(*PLAIN)
    assert statmap(study.out, "z").loc["go", "lower"] > 10
    assert "fitted 4 columns" in study(*PLAIN, "--glm-residuals") and only(study.out, "*residual*.tsv")
    swapped = [(onset, length, {"go": "stop", "stop": "go"}[name]) for onset, length, name in EVENTS]
    write_events(only(study.root, "*events.tsv"), swapped)
    study(*PLAIN)
    np.testing.assert_allclose(statmap(study.out, "beta").loc["stop"], before.loc["go"])
    assert not list(study.out.rglob("*residual*"))


def test_another_model_under_the_same_name_needs_overwrite(study):
    add_run(study.root)
    study(*PLAIN, "--dense")
    study(*PLAIN, "--dense", "--contrast", "diff=go-stop")
    other = ("--recipe", "none", "--event-string", "go,stop:boynton>any", "--dense")
    assert "results of another model under recipe none" in study(*other, status=64)
    assert list(statmap(study.out, "effect").index) == ["diff"]
    study(*other, "--overwrite")
    assert {path.name.split("_")[3] for path in study.out.rglob("*contrast-*")} == {"contrast-any"}
    assert not list(study.out.rglob("*refusal*"))


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (("--event-string", "goo:spm"), 65, "condition 'goo' is unknown: no event has that name. Did you mean 'go'?"),
        (("--event-string", "go:spm|stop:spm|go,stop:spm>all"), 65, "'all' is a linear combination of 'go', 'stop'"),
        (("--event-string", "go:30|stop:30"), 65, "'stop.1' is a linear combination of 'go.24'"),
        (("--event-string", "go:spm>sd"), 65, "'sd' names a row beneath the betas"),
        (("--event-string", "go:spm>rt:3"), 65, "weighted by the unknown column 3"),
        (("--event-string", "go:spm", "--contrast", "x=go-stpo"), 64, "contrast 'x' uses the unknown condition 'stpo'"),
        (("--event-string", "go:spm", "--events", "{run}.tsv"), 66, "No events of sub-01_task-sst_run-1 are here"),
    ],
)
def test_a_refused_model_leaves_a_record_and_the_run_finishes(study, flags, status, message):
    add_run(study.root)
    assert message in study("--recipe", "none", *flags, status=status)
    assert message in json.loads(only(study.out, "*glmrefusal.json").read_text())["reason"]
    assert only(study.out, "*relmat.tsv") and not list(study.out.rglob("*statmap*"))
    study(*PLAIN)
    assert not list(study.out.rglob("*refusal*"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--event-string", "go:spm|stop"), "part 2 of the event string, 'stop', has no shape"),
        (("--event-string", "go:spm", "--glm", "abcdtask"), "each give a whole model"),
        (("--glm", "abcdtask", "--glm-mode", "r1"), "film fits each run by itself"),
        (("--contrast", "a=b"), "--contrast needs a model"),
        (("--glm", "abcdtsk"), "Did you mean 'abcdtask'?"),
    ],
)
def test_wrong_flags_stop_the_call_before_anything_is_written(study, flags, message):
    add_run(study.root)
    assert message in study(*flags, status=64)
    assert not study.out.exists()


def test_a_run_without_events_refuses_the_model_rather_than_shrinking_it(study):
    for run in (1, 2):
        add_run(study.root, run)
    only(study.root, "*run-2_events.tsv").unlink()
    assert "No events were found for sub-01_task-sst_run-2" in study(*PLAIN, status=66)
    assert not list(study.out.rglob("*statmap*"))


def test_an_excluded_run_is_left_out_and_named(study):
    add_run(study.root, 1, n_dummy=30)
    add_run(study.root, 2)
    model = ("--event-string", "go:spm|stop:spm")
    printed = study("--recipe", study.file("long.toml", "[censor]\nmin_frames = 190"), *model)
    assert "sub-01_task-sst_run-1 is not in the model" in printed
    assert about(only(study.out, "*stat-beta*.tsv"))["Runs"] == ["sub-01_task-sst_run-2"]
    printed = study("--recipe", study.file("longer.toml", "[censor]\nmin_frames = 300"), *model, fresh=True)
    assert "every run is marked excluded" in printed and not list(study.out.rglob("*statmap*"))


def test_a_low_pass_before_the_fit_is_warned_of(study):
    add_run(study.root)
    recipe = study.file("band.toml", '[[step]]\ndo = "butterworth"')
    assert "overstate the evidence" in study("--recipe", recipe, "--event-string", "go:spm")


def test_the_preset_brings_its_model_to_its_own_recipe_alone(study):
    add_run(study.root)
    study("--recipe", "abcdtask", "none")
    assert "desc-abcdtask" in only(study.out, "*stat-z_*statmap.tsv").name


def test_a_dry_run_foresees_the_design_and_its_faults(study):
    add_run(study.root)
    assert "would fit 4 columns to 200 frames" in study(*PLAIN, "--dry-run")
    assert "'goo' is unknown" in study("--recipe", "none", "--event-string", "goo:spm", "--dry-run", status=65)
    assert not study.out.exists()
