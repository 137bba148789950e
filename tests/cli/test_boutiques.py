"""The Boutiques descriptor, held against the parser and against Boutiques' own tools."""

import json
import shlex
from pathlib import Path

import pytest

from bidsapp.cli.boutiques import descriptor
from bidsapp.cli.parser import parse

SHIPPED = Path(__file__).parents[2] / "container" / "boutiques.json"
PLACES = {"InputDataset": ["/data/it's in"], "OutputLocation": "/data/out; 1", "AnalysisLevel": "subject"}


@pytest.fixture
def bosh(tmp_path):
    """bosh(*words) runs bosh, with the parser's descriptor in place of the ellipsis."""
    boutiques = pytest.importorskip("boutiques")
    path = tmp_path / "descriptor.json"
    path.write_text(descriptor())
    return lambda *words: boutiques.bosh([str(path if word is ... else word) for word in words])


def test_the_shipped_descriptor_is_the_parsers():
    assert json.loads(SHIPPED.read_text()) == json.loads(descriptor()), "write it anew with: make boutiques"


def test_bosh_validates_it(bosh, tmp_path):
    bosh("validate", ...)
    broken = json.loads(descriptor()) | {"command-line": "boldwash"}
    (tmp_path / "broken.json").write_text(json.dumps(broken))
    with pytest.raises(Exception, match="not in command-line"):
        bosh("validate", tmp_path / "broken.json")


def test_it_has_the_inputs_of_the_execution_specification():
    inputs = {entry["id"]: entry for entry in json.loads(descriptor())["inputs"]}
    assert {name for name, entry in inputs.items() if not entry["optional"]} == set(PLACES)
    kinds = {"Help": "Flag", "ToolVersion": "Flag", "Nprocs": "Number", "DummyScans": "String", "WorkDir": "String"}
    assert {name: inputs[name]["type"] for name in kinds} == kinds


def test_the_command_that_bosh_builds_means_what_the_invocation_says(bosh, tmp_path):
    flags = {"Recipe": ["36P", "my recipe.toml"], "Dense": True, "FdThresh": 0.3, "MemMb": 4000, "DummyScans": "auto"}
    path = tmp_path / "invocation.json"
    path.write_text(json.dumps(PLACES | flags))
    program, *words = shlex.split(bosh("exec", "simulate", ..., "--input", path).shell_command)
    assert program == "boldwash"
    for args in (parse(words), parse(["--invocation", str(path)])):
        assert (args.input_dir, args.output_dir) == (Path("/data/it's in"), Path("/data/out; 1"))
        assert args.analysis_level == "participant"
        assert [args.recipe, args.dense, args.fd_thresh, args.mem_mb, args.dummy_scans] == list(flags.values())


def test_a_batch_option_keeps_its_dashes(bosh, tmp_path):
    (tmp_path / "invocation.json").write_text(json.dumps(PLACES | {"JobOption": "--qos=long"}))
    command = bosh("exec", "simulate", ..., "--input", tmp_path / "invocation.json").shell_command
    assert parse(shlex.split(command)[1:]).job_option == [("--qos=long",)]
