"""BIDS Stats Models, against nilearn's regressors and pybids's transformations."""

import contextlib
import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.errors import DataError, UsageError
from bidsapp.tasks.design.responses import response
from bidsapp.tasks.design.variables import Variables
from bidsapp.tasks.models.files import load_model
from bidsapp.tasks.models.schema import Condition
from bidsapp.tasks.models.stats_model import parse_stats_model
from tests.tasks.studies import EVENTS, N_FRAMES, TR, add_run, statmap
from tests.written import only, table

MODEL = {
    "Name": "stopping",
    "Input": {"task": "sst"},
    "Nodes": [
        {
            "Level": "run",
            "Transformations": {
                "Transformer": "pybids-transforms-v1",
                "Instructions": [
                    {"Name": "Factor", "Input": "trial_type"},
                    {"Name": "Scale", "Input": ["rt"], "Output": ["speed"]},
                    {"Name": "convolve", "Input": ["trial_type.*", "speed"], "Model": "spm"},
                ],
            },
            "Model": {"X": ["trial_type.*", "speed", "trans_?", 1], "Options": {"HighPassFilterCutoffHz": 0.008}},
            "DummyContrasts": {"Test": "t"},
            "Contrasts": [
                {"Name": "mean", "ConditionList": ["trial_type.go", "trial_type.stop"], "Weights": ["1/2", 0.5]},
                {"Name": "motion", "ConditionList": ["trans_x", "trans_y"], "Weights": [[1, 0], [0, 1]], "Test": "F"},
            ],
        },
        {"Level": "Dataset", "Name": "everyone", "Model": {"X": [1]}},
    ],
}
GAIN = np.array([-3, 0, 2, np.nan, 5])


def changed(place, value):
    model = owner = copy.deepcopy(MODEL)
    *keys, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in keys:
        owner = owner[key]
    owner[last] = value
    return parse_stats_model(model, Path("a.json"))


def columns(names, *instructions):
    steps = {"Transformer": "pybids-transforms-v1", "Instructions": list(instructions)}
    content = {"Nodes": [{"Level": "Run", "Transformations": steps, "Model": {"X": names}}]}
    of_events = {"gain": GAIN, "kind": np.array(["a", "b", "", "a", "b"], object), "code": np.array([1.0, 2, 1, 1, 2])}
    variables = Variables(of_events, {"fd": np.array([np.nan, 0.2, 0.9])}, Path("events.tsv"))
    return variables.columns(parse_stats_model(content, Path("a.json")).node, ())


def test_real_models_are_read_or_refused_by_name(shared):
    paths, refused = list(shared.glob("real/smdl/*/*.json")), {}
    for path in paths:
        try:
            load_model(str(path))
        except UsageError as error:
            refused[path.name.removeprefix("model-").removesuffix("_smdl.json")] = error.cause
    wanted = {
        **dict.fromkeys(("ds000030", "ds000114", "ds000117"), "Steps"),
        **dict.fromkeys((f"ds2799_desc-{name}" for name in ("compcop", "scrubbing", "simple")), "LowPassFilter"),
        **{"faceRepetition": "Concatenate", "faceRepetitionParametric": "Concatenate", "narps_desc-U26C": "Replace"},
    }
    assert len(paths) == 30 and refused.keys() == wanted.keys()
    assert all(word in refused[name] for name, word in wanted.items())


@pytest.mark.filterwarnings("ignore")
def test_a_fit_is_that_of_nilearns_design(study):
    from nilearn.glm import OLSModel
    from nilearn.glm.first_level import make_first_level_design_matrix

    data, motion = add_run(study.root)
    events = pd.DataFrame([*EVENTS, (22, 4, None)], columns=["onset", "duration", "trial_type"])
    events["rt"] = [0.5, 0.9, np.nan, 0.4, 1.2, 0.7, 0.6, 1.5, 2]
    events.to_csv(only(study.root, "*_events.tsv"), sep="\t", index=False, na_rep="n/a")
    printed = study("--glm", study.file("model-a_smdl.json", json.dumps(MODEL)), "--noise-model", "ols")
    assert "not: everyone (Dataset)" in printed

    speed = events.assign(trial_type="speed", modulation=(events.rt - events.rt.mean()) / events.rt.std()).dropna()
    rows = pd.concat([events.assign(modulation=1.0).dropna(subset="trial_type"), speed]).drop(columns="rt")
    design = make_first_level_design_matrix(
        (np.arange(N_FRAMES) + 0.5) * TR, rows, "spm", high_pass=0.008, add_regs=motion[:, :3], oversampling=500
    )
    ours = table(only(study.out, "*stat-glm*_design.tsv"))
    assert ours.shape == design.shape
    assert ours.filter(like="drift").to_numpy() == pytest.approx(design.filter(like="drift").to_numpy(), abs=1e-6)
    for name in ("trial_type.go", "trial_type.stop", "speed"):
        theirs = design[name.removeprefix("trial_type.")].to_numpy()
        assert np.abs(ours[name] - theirs).max() < 0.002 * np.ptp(theirs)
    fit, effects = OLSModel(design.to_numpy()).fit(data.mean(axis=(0, 1)).T), statmap(study.out, "effect")
    assert list(effects.index) == ["trial_type.go", "trial_type.stop", "speed", "mean"]
    assert effects.loc["mean"].to_numpy() == pytest.approx(
        fit.Tcontrast(design.columns.isin(["go", "stop"]) / 2).effect, rel=0.002
    )
    f = fit.Fcontrast(np.eye(design.shape[1])[design.columns.isin(["reg0", "reg1"])]).F
    assert statmap(study.out, "F").loc["motion"].to_numpy() == pytest.approx(f, rel=0.02)


def test_a_level_may_be_absent_but_not_misspelt(study):
    add_run(study.root)

    def fit(level, **options):
        glm = {"X": ["trial_type.go", level], "HRF": {"Variables": ["trial_type.go", level], "Model": "spm"}}
        path = study.file("model.json", json.dumps({"Nodes": [{"Level": "Run", "Model": glm}]}))
        return study("--glm", path, **options)

    printed = fit("trial_type.error")
    assert "none of these runs has: trial_type.error" in printed and "baseline: trial_type.stop" in printed
    assert "(reml, fixed)" in printed and list(statmap(study.out, "beta").index) == [
        "trial_type.go",
        "trial_type.error",
    ]
    assert "Did you mean 'trial_type.stop'" in fit("trial_type.stopp", status=65, fresh=True)


def test_overlapping_events_add_up_and_a_block_levels_off_at_one():
    def column(onsets_s, durations_s):
        rows = np.array([onsets_s, durations_s, np.ones(len(onsets_s))], float)
        return response(Condition(name="a", hrf="unitspm"), *rows, 2, 50)[:, 0]

    assert column([0], [100])[-1] == pytest.approx(1)
    assert column([3, 5], [6, 0]) == pytest.approx(column([3], [6]) + column([5], [2 / 50]))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Demean", {}),
        *(("Scale", options) for options in ({}, {"Demean": False}, {"Rescale": False})),
        *(("Threshold", options) for options in ({"Binarize": True}, {"Threshold": 2, "Above": False})),
        ("Threshold", {"Threshold": -3, "Signed": False}),
        ("Not", {}),
    ],
)
def test_transformations_are_those_of_pybids(name, options):
    from bids.modeling import transformations

    theirs = getattr(transformations, name)._transform(
        None, pd.Series(GAIN).dropna(), **{key.lower(): value for key, value in options.items()}
    )
    ours = columns("gain", {"Name": name, "Input": "gain", **options})["gain"].values
    assert np.isnan(ours[3]) and np.delete(ours, 3) == pytest.approx(theirs.to_numpy(float))


@pytest.mark.parametrize(
    ("step", "wanted"),
    [
        ({"Name": "AND", "Input": ["kind==a", "code==1"]}, [1, 0, 0, 1, 0]),
        ({"Name": "Or", "Input": ["kind.b", "code.1.0"]}, [1, 1, 1, 1, 1]),
        ({"Name": "Product", "Input": ["kind.b", "gain"]}, [0, 0, np.nan, np.nan, 5]),
        ({"Name": "Rename", "Input": "kind.absent"}, [0, 0, np.nan, 0, 0]),
        ({"Name": "Threshold", "Input": "fd", "Threshold": 0.5, "Binarize": True}, [np.nan, 0, 1]),
    ],
)
def test_variables_are_combined_row_by_row(step, wanted):
    np.testing.assert_array_equal(columns("new", step | {"Output": "new"})["new"].values, wanted)


def test_convolves_derivative_is_fitted_only_if_listed():
    step = {"Name": "Convolve", "Input": ["kind.*"], "Derivative": True}
    found = columns(["kind.a*", "kind.b"], step)
    assert {name: each.derivative for name, each in found.items()} == {"kind.a": True, "kind.b": False}


@pytest.mark.parametrize(
    ("names", "steps", "message"),
    [
        ("gian", [], "Did you mean 'gain'"),
        ("kind", [], "'kind' holds text"),
        (
            "gain",
            [{"Name": "Convolve", "Input": "gain"}, {"Name": "Demean", "Input": "gain"}],
            "Demean .* after Convolve",
        ),
        ("x", [{"Name": "Product", "Input": ["gain", "fd"], "Output": "x"}], "Product of gain, fd"),
        ("x", [{"Name": "Demean", "Input": ["gain", "fd"], "Output": "x"}], "makes 2 variable"),
    ],
)
def test_what_the_tables_cannot_give_is_refused(names, steps, message):
    with pytest.raises(DataError, match=message):
        columns(names, *steps)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("Nodes.0.Transformations.Instructions.0.Name", "Wavelet", "Wavelet"),
        ("Nodes.0.Transformations.Instructions.0.Constraint", "drop_one", "Constraint 'drop_one'"),
        ("Nodes.0.Transformations.Instructions.1.Groupby", ["trial_type"], "Groupby"),
        ("Nodes.0.Transformations.Instructions.1.Demean", "false", "true or false"),
        ("Nodes.0.Transformations.Instructions.2.Model", "glover", "glover"),
        ("Nodes.0.Transformations.Instructions.2.Dispersion", True, "Dispersion"),
        ("Nodes.0.Transformations.Transformer", "bidspm", "bidspm"),
        ("Nodes.0.Model.Formula", "a * b", "Formula"),
        ("Nodes.0.Model.HRF", {"Variables": "a", "Model": "spm + derivative + dispersion"}, "dispersion"),
        ("Nodes.0.Model.Options.LowPassFilterCutoffHz", 0.1, "LowPassFilterCutoffHz"),
        ("Nodes.0.Model.Options.HighPassFilterCutoffHz", 128, "must be in Hz"),
        ("Nodes.0.Model.Software", {"SPM": {"ParametricModulations": []}}, "ParametricModulations"),
        ("Nodes.0.Contrast", [], "Did you mean 'Contrasts'"),
        ("Nodes.0.Contrasts.0.Weights", [1], "one row of 2 numbers"),
        ("Nodes.0.Contrasts.0.Weights", [1, "2**3"], "not a number"),
        ("Nodes.0.Contrasts.0.ConditionList", ["sped", "speed"], "not in Model.X"),
        ("Nodes.0.Model.X", ["a"] * 1001, "more than 1000"),
        ("Nodes.1.Level", "Run", "second Run node"),
    ],
)
def test_what_is_not_carried_out_is_refused_by_name(place, value, message):
    with pytest.raises(UsageError, match=message):
        changed(place, value)


def places(value, at=""):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [place for key, item in items for place in (f"{at}{key}", *places(item, f"{at}{key}."))]


@settings(max_examples=200)
@given(st.sampled_from(places(MODEL)), st.sampled_from([None, [], {}, "", "x", 0, 1e999, True, [[]], [{}], {"a": 1}]))
def test_any_model_is_read_or_refused(place, value):
    with contextlib.suppress(UsageError):
        assert all(isinstance(name, str) and name for name in changed(place, value).node.columns)
