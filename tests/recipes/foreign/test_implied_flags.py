"""What holds for any other tool's settings: how they are recognised, and the flags that they stand for."""

import shlex

import pytest

from bidsapp import load_recipe
from bidsapp.cli.array_arguments import array_arguments
from bidsapp.cli.parser import parse
from bidsapp.cli.recipe_arguments import take_implied_flags
from bidsapp.errors import UsageError
from bidsapp.execution.batch_systems import quote

PASTED = """[
    ['Scrubbing', 1, ['FD', 0.3]],  # it's first
    ['MotionRegression', 2, ['R dR']],
]"""


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, line in {
        "surface": "isCifti = True",
        "volume": "isCifti = False",
        "own": "parcellationFile = f()",
    }.items():
        (tmp_path / f"{name}.py").write_text(f"pipelineName = 'A'\n{line}")

    def read(*flags, level="participant"):
        args = parse(words := ["in", "out", level, *flags])
        take_implied_flags(args, words)
        return args

    return read


def test_typed_flags_win_and_recipes_must_agree(arguments, tmp_path):
    assert arguments("--recipe", "36P", "volume.py").file_format == "nifti"
    assert arguments("--recipe", "volume.py", "--file_format=auto").file_format == "auto"
    with pytest.raises(UsageError, match=r"surface asks for --file-format cifti.*volume for --file-format nifti"):
        arguments("--recipe", "surface.py", "volume.py")
    (tmp_path / "flags.toml").write_text('recipe = ["surface.py", "volume.py"]\nfile-format = "gifti"')
    assert arguments("--config-file", "flags.toml").file_format == "gifti"


def test_a_computed_flag_must_be_typed(arguments):
    with pytest.raises(UsageError, match=r"parcellationFile is computed.*--atlas"):
        arguments("--recipe", "own.py")
    assert arguments("--recipe", "own.py", "--atlas", "Gordon").atlas == ["Gordon"]


def test_the_group_level_takes_labels_alone(arguments):
    args = arguments("--recipe", "volume.py", PASTED, "36P", level="group")
    assert (args.recipe, args.file_format) == (["volume", "operations", "36P"], "auto")


@pytest.mark.parametrize("name", ["mine.py", "mine.txt", "mine.yaml", "[mine].toml"])
def test_a_toml_recipe_stays_one_under_any_name(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text('extends = "gsr"\ncensor.fd = 0.123')
    assert load_recipe(name).censor.fd == 0.123


def test_a_recipe_file_may_extend_a_script(arguments, tmp_path, caplog):
    (tmp_path / "mine.toml").write_text('extends = "volume.py"\nchange.gaussian.sigma_frames = 2')
    assert [step.sigma_frames for step in load_recipe("mine.toml").steps if step.kind == "gaussian"] == [2]
    assert "--file-format nifti" in caplog.text


@pytest.mark.parametrize("text", [PASTED, "--omit=2 --bold_actions=m,r \\\n --bold_nuisance=m,V"])
def test_pasted_text_survives_a_job_script(text):
    words = ["in", "out", "participant", "--recipe", text, "--job-script", "slurm"]
    (in_job,) = parse(shlex.split(quote(array_arguments(parse(words), words)[0]))).recipe
    assert load_recipe(in_job) == load_recipe(text)
