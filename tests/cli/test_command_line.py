import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from bidsapp.cli.parser import parse
from bidsapp.errors import UsageError
from bidsapp.recipes.loading import load_recipe, preset_names
from tests.subject import CASES, DLABEL, copy_fmriprep

INPUT = CASES / "fmriprep"


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 64, "INPUT, OUTPUT and the level"),
        ([INPUT, "", "participant"], 64, "the path is empty"),
        ([INPUT, "OUT", "meta"], 17, "participant or group"),
        (["missing", "OUT", "participant"], 66, "missing"),
        ([CASES / "expected", "OUT", "participant"], 16, "expected"),
        ([INPUT, "OUT", "participant", "--participant-label", "nobody"], 18, "900001"),
        ([INPUT, "OUT", "participant", "--task-id", "nothing"], 18, "rest"),
        ([INPUT, "OUT", "participant", "--invocation", "x.json"], 19, "other arguments"),
        ([INPUT, "OUT", "participant", "--recipie", "36P"], 64, "Did you mean '--recipe'"),
        ([INPUT, "OUT", "participant", "--recipe", "63P"], 64, "no recipe '63P'"),
        ([INPUT, "OUT", "participant", "--denoise-strategy", "scrubbing.5"], 64, "no recipe 'scrubbing.5'"),
        ([INPUT, "OUT", "participant", "--fd-thresh", "0,3"], 64, "not a number"),
        ([INPUT, "OUT", "participant", "--lower-bpf", "0.01"], 64, "no Butterworth filter"),
        ([INPUT, "OUT", "participant", "--band-stop-min", "12"], 64, "does not filter motion"),
        ([INPUT, "OUT", "participant", "--mode", "abcd"], 64, "needs --motion-filter-type"),
        ([INPUT, "OUT", "participant", "-d", "custom=x"], 66, "not a folder"),
        ([INPUT, INPUT / "sub-900001" / "x", "participant"], 64, "one of its subjects"),
        ([INPUT, INPUT, "participant"], 64, "is the input"),
        ([INPUT, "OUT", "participant", "-w", INPUT / "sub-900001" / "x"], 64, "--work-dir is the input or lies"),
        ([INPUT, "OUT", "group"], 66, "participant level first"),
        ([INPUT, "OUT", "group", "--dry-run"], 64, "participant level"),
        ([INPUT, "OUT", "participant", "--reports-only", "--dry-run"], 64, "participant level"),
        (["--demo", "OUT", "--fd-thresh", "0.2"], 64, "--demo does not take --fd-thresh"),
        ([CASES / "hcp", INPUT, "participant"], 73, "not boldwash's"),
        ([INPUT, DLABEL / "x", "participant"], 73, "cannot be created"),
    ],
)
def test_exit_statuses(boldwash, tmp_path, words, status, message):
    found, printed = boldwash(*(tmp_path / "out" if word == "OUT" else word for word in words))
    assert (found, message in printed, "Traceback" in printed) == (status, True, False), printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("dash", "-_")
def test_every_habit_is_known_with_either_dash(dash):
    habits = """participant-label=1 session-label=1 session-id=1 task-id=a bids-filter-file=f output-spaces=T1w
        input-type=hcp file-format=cifti derivatives=x datasets=x nprocs=1 nthreads=1 n-cpus=1 omp-nthreads=1 mem=8G
        mem-mb=8000 mem-gb=8 work-dir=w reports-only random-seed=1 stop-on-first-crash nuisance-regressors=36P
        fd-thresh=0.3 dummy-scans=auto min-time=240 min-coverage=0.6 lower-bpf=0.01 upper-bpf=0.08 bpf-order=2
        disable-bandpass-filter motion-filter-type=notch band-stop-min=12 band-stop-max=18 head-radius=50 smoothing=6
        despike combine-runs atlases=x output-type=censored mode=none atlas=x denoise-strategy=simple smoothing-fwhm=5
        skip-bids-validation notrack fs-license-file=x bids-database-dir=x reindex-bids low-mem clean-workdir"""
    plain = parse(["in", "out", "participant"])
    for habit in habits.split():
        assert parse(["in", "out", "participant", "--" + habit.replace("-", dash)]) != plain, habit


def test_a_flag_that_cannot_act_says_so(boldwash, tmp_path):
    assert "--fd-thresh acts at the participant level only" in boldwash(INPUT, tmp_path, "group", "-f", 0.2)[1]
    assert "--fd-thresh changes nothing" in boldwash(INPUT, tmp_path, "participant", "--reports-only", "-f", 0.2)[1]
    assert "fd = 0.123" in boldwash("--show-recipe", "36P", "-f", 0.123)[1]


def test_one_subject_of_ten_thousand_is_processed_without_a_look_at_the_others(tmp_path, tool):
    source = copy_fmriprep(tmp_path / "in")
    for number in range(10_000):
        (source / f"sub-other{number}").mkdir()
    words = [source, tmp_path / "out", "participant", "--atlas", DLABEL, "--participant-label", "900001"]
    trace = [tool("strace"), "-fy", "-e", "trace=%file,getdents64", "-o", tmp_path / "calls"]
    subprocess.run([*trace, sys.executable, "-m", "bidsapp", *words], check=True, capture_output=True)
    calls = (tmp_path / "calls").read_text().splitlines()
    assert [call for call in calls if "getdents" in call and f"<{source}/sub-900001>" in call]
    assert not [call for call in calls if "sub-other" in call or ("getdents" in call and f"<{source}>" in call)]


def test_habits_and_odd_paths(boldwash, tmp_path):
    source = copy_fmriprep(tmp_path / "Étude [1] (new)*")
    words = [
        "--input-dataset",
        source,
        "--output-location",
        source / "derivatives" / "out {x}",
        "--analysis-level",
        "subject",
    ]
    status, printed = boldwash(
        *words, "--atlases", DLABEL, "--skip_bids_validation", "--fs-license-file", "x", "--n_cpus", 1
    )
    assert status == 0
    assert "--fs-license-file is not needed" in printed
    assert (source / "derivatives" / "out {x}" / "sub-900001.html").exists()


def test_flags_from_a_file(tmp_path):
    (tmp_path / "flags.toml").write_text('recipe = ["36P", "gsr"]\nfd_thresh = 0.2\ndense = true\noverwrite = false')
    args = parse(["in", "out", "participant", "--config-file", str(tmp_path / "flags.toml"), "--recipe", "none"])
    assert (args.recipe, args.fd_thresh, args.dense, args.overwrite) == (["none"], 0.2, True, False)
    (tmp_path / "more.toml").write_text('despike = false\njob-option = ["--qos=long", "--exclusive"]')
    args = parse(["in", "out", "participant", "--config-file", str(tmp_path / "more.toml")])
    assert (args.despike, args.job_option) == (False, [("--qos=long",), ("--exclusive",)])
    (tmp_path / "call.json").write_text(
        json.dumps({"InputDataset": ["/in"], "OutputLocation": "/out", "AnalysisLevel": "dataset"})
    )
    args = parse(["--invocation", str(tmp_path / "call.json")])
    assert (str(args.input_dir), args.analysis_level) == ("/in", "group")


def test_listing_and_showing_recipes(boldwash, tmp_path):
    assert [line.split()[0] for line in boldwash("--list-recipes")[1].splitlines()] == preset_names()
    (tmp_path / "dcan.toml").write_text(boldwash("--show-recipe", "DCAN")[1])
    assert load_recipe(tmp_path / "dcan.toml") == load_recipe("dcan")


def test_help_is_short_and_help_all_has_the_rest(boldwash, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    everyday, everything = boldwash("--help")[1], boldwash("--help-all")[1]
    assert len(everyday.splitlines()) < 80
    assert "--walltime" in everything
    assert "--walltime" not in everyday


def test_a_terminal_gets_a_progress_bar_and_a_log_plain_lines(tmp_path):
    def command(folder):
        return [sys.executable, "-m", "bidsapp", INPUT, tmp_path / folder, "participant", "--atlas", DLABEL]

    assert (
        b"\x1b"
        not in subprocess.run(command("log"), check=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT).stdout
    )
    ours, theirs = pty.openpty()
    with subprocess.Popen(command("tty"), stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # how Linux says that the other end has closed
            pass
    os.close(ours)
    assert process.returncode == 0
    assert b"100%" in shown
    assert b"kept 290 of 300 frames" in shown


def with_config(folder, text, *typed):
    (folder / "study.toml").write_text(text)
    return parse(["in", "out", "participant", "--config-file", str(folder / "study.toml"), *typed])


def test_a_typed_flag_wins_at_its_default_too(tmp_path):
    text = (
        'combine-runs = true\nrandom-seed = 3\ndense = "false"\noverwrite = "yes"\nverbose = 2\noutput-location = "x"'
    )
    args = with_config(tmp_path, text, "-m", "n", "--random_seed=0")
    assert (args.combine_runs, args.random_seed, args.dense, args.overwrite, args.verbose) == (False, 0, False, True, 2)
    assert args.output_dir.name == "out"


@pytest.mark.parametrize("line", ['dense = "maybe"', "fd-thresh = [0.2, 0.5]", "recipe = []", 'despike = ["y", "n"]'])
def test_a_wrong_value_in_a_file_is_named_with_its_key(tmp_path, line):
    with pytest.raises(UsageError, match=rf"study\.toml: {line.split()[0]} cannot be"):
        with_config(tmp_path, line)


def test_values_that_are_not_used_are_named(tmp_path, caplog):
    with_config(tmp_path, "smoothing = false", "--fd-thresh", "0.2", "-f", "0.5")
    assert "'smoothing' is not used" in caplog.text and "'--fd-thresh 0.2' is not used" in caplog.text


@pytest.mark.parametrize("module", ["logging", "bidsapp.errors", "datetime"])
def test_ctrl_c_while_modules_load_gives_no_traceback(tmp_path, module):
    program = f"""
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, about: event == "import" and about[0] == "{module}" and os.kill(os.getpid(), 2))
from bidsapp.cli import main
sys.exit(main())"""
    command = [sys.executable, "-c", program, INPUT, tmp_path, "participant"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 130 and "Traceback" not in done.stderr, done.stderr


def test_an_interrupt_that_a_library_turns_into_another_error_still_stops_the_call(boldwash, monkeypatch):
    def loading(words):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("initialization failed") from None

    monkeypatch.setattr("bidsapp.cli.statuses.run_command", loading)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    status, printed = boldwash()
    signal.signal(signal.SIGINT, before)
    assert status == 130 and "bug" not in printed
