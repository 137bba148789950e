"""Which files lead from a run to a template, by names alone."""

from pathlib import Path

import pytest

from bidsapp.inputs.entities import parse_name
from bidsapp.inputs.layouts.fmriprep_transforms import transforms_of

RUN = {"sub": "1", "ses": "a", "task": "rest", "run": "1", "echo": "2"}
OWN = "ses-a_task-rest_run-01_"
TO_MNI = "from-MNI_to-T1w.h5"


def graph(space, *names):
    def file(name):
        stem, extension = name.split(".")
        return parse_name(Path(f"sub-1_{stem}_mode-image_xfm.{extension}"))

    in_func = [name for name in names if name.endswith(".txt") and "MNI" not in name]
    anat = [file(name) for name in names if name not in in_func]
    return transforms_of(RUN, space, anat, list(map(file, in_func)), Path("func"))[0]


def short(path):
    return path.name.removeprefix("sub-1_").replace("_mode-image", "").replace("_xfm", "")


@pytest.mark.parametrize(
    ("space", "way", "others"),
    [
        ({"space": "T1w"}, [TO_MNI], ["from-T1w_to-MNI.h5", "from-MNI_to-T1w.txt"]),
        ({"space": "T2w"}, ["from-MNI_to-T2w.h5"], []),
        ({"space": "anat"}, [f"ses-b_acq-x_{TO_MNI}"], ["ses-a_from-orig_to-T1w.txt"]),
        ({"space": "T1w"}, [f"ses-a_{TO_MNI}"], [TO_MNI, f"ses-b_{TO_MNI}"]),
        ({"space": "Kids", "cohort": "2"}, ["from-T1w_to-Kids+2.h5", TO_MNI], ["from-T1w_to-Kids+1.h5"]),
        ({}, [f"{OWN}from-T1w_to-scanner.txt", TO_MNI], [f"{OWN}from-scanner_to-T1w.txt"]),
        (
            {},
            [f"-{OWN}from-boldref_to-T1w.txt", TO_MNI],
            [f"{OWN}from-orig_to-boldref.txt", f"{OWN}from-T1w_to-scanner.txt"],
        ),
        ({"space": "run"}, [f"-{OWN}from-run_to-session.txt", "-ses-a_from-session_to-T1w.txt", TO_MNI], []),
        ({}, [f"-{OWN}from-run_to-boldref.txt", "-from-boldref_to-T1w.txt", TO_MNI], []),
        ({"space": "subject"}, ["-from-subject_to-T1w.txt", TO_MNI], [f"{OWN}from-run_to-subject.txt"]),
    ],
)
def test_the_way_to_a_template(space, way, others):
    """A minus marks a file that is inverted."""
    chain = graph(space, *others, *(name.lstrip("-") for name in way)).to("MNI")
    assert ["-" * step.inverted + short(step.link.path) for step in chain] == way
    assert not any(step.link.rivals for step in chain)


@pytest.mark.parametrize(
    ("space", "names", "lacking"),
    [
        ({"space": "T1w"}, ["from-T1w_to-MNI.h5", "from-MNI_to-T1w.txt"], TO_MNI),
        ({"space": "T1w"}, [f"ses-b_{TO_MNI}", f"ses-c_{TO_MNI}"], TO_MNI),
        ({"space": "T1w"}, ["ses-a_from-Kids_to-T1w.h5", TO_MNI], f"ses-a_{TO_MNI}"),
        ({"space": "Kids"}, [TO_MNI, "from-Kids_to-T1w.h5"], "from-T1w_to-Kids.h5"),
        (
            {},
            [TO_MNI, "ses-a_task-rest_run-2_from-boldref_to-T1w.txt", "ses-a_from-boldref_to-T1w.txt"],
            "ses-a_task-rest_run-1_from-boldref_to-T1w_desc-coreg.txt",
        ),
        (
            {},
            [TO_MNI, f"{OWN}from-run_to-session.txt", "ses-b_from-session_to-T1w.txt"],
            "ses-a_from-session_to-T1w_desc-coreg.txt",
        ),
    ],
)
def test_no_other_file_stands_in_for_one_that_is_missing(space, names, lacking):
    transforms = graph(space, *names)
    assert transforms.find("MNI") is None and list(map(short, transforms.lacking("MNI"))) == [lacking]


def test_two_anatomies_are_rivals():
    (step,) = graph({"space": "T1w"}, f"acq-a_{TO_MNI}", f"acq-b_{TO_MNI}").to("MNI")
    assert len(step.link.rivals) == 1
