"""Where a run lies on the joined time line of a .fidl file."""

from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.images.header import read_header
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.events.fidl import parse_conc
from bidsapp.inputs.run import Run, Selection
from bidsapp.inputs.text.decoding import read_text


class NotListedError(DataError):
    """The .conc leaves this run out."""


@dataclass(frozen=True)
class Place:
    position: int
    first_frame: int
    is_last: bool
    notes: tuple[str, ...] = ()


def place_on_timeline(run: Run, conc: Path | None) -> Place:
    """By a .conc, or else by the order of all the task's runs, whichever of them were selected."""
    if run.joint and run.joint.images:
        position = run.joint.images.index(run.bold.paths[0])
        first_frame = sum(read_header((path,), run.bold.format).n_frames for path in run.joint.images[:position])
        return Place(position, first_frame, position == len(run.joint.images) - 1)
    if run.joint:
        raise NotListedError(f"No .conc lists {run.name}", "Add it to one, or leave the run out.", run.bold.paths[0])
    if conc is None:
        runs = _runs_of(run, same_task=True)
        position = [other.name for other in runs].index(run.name)
        order = ", ".join(other.native_name or other.name for other in runs)
        notes = (f"With no .conc, the .fidl's times are taken to run through {order}.",) if len(runs) > 1 else ()
        return Place(position, sum(other.n_frames for other in runs[:position]), position == len(runs) - 1, notes)
    listed = parse_conc(read_text(conc), conc)
    places = [index for index, path in enumerate(listed) if _is_image_of(path, run)]
    if len(places) > 1:
        raise DataError(f"The file lists {run.name} twice", "List each run once.", conc)
    if not places:
        remedy = f"List each run's image under the name that it has in the input, such as {run.bold.paths[0].name}."
        raise NotListedError(f"The file does not list {run.name}", remedy, conc)
    first_frame = sum(_n_frames(path, run, conc) for path in listed[: places[0]])
    return Place(places[0], first_frame, places[0] == len(listed) - 1)


def _is_image_of(path: Path, run: Run) -> bool:
    """A .conc often comes from another machine, or lists another image of the run, so names count as well as paths."""
    try:
        if any(path.samefile(image) for image in run.bold.paths):
            return True
    except OSError:
        pass
    parts = path.name.partition(".")[0].split("_")
    if parts[0].startswith("sub-"):
        source = [part for part in parts if part.partition("-")[0] in (*run.entities, "ses", "acq", "dir", "run")]
        return "_".join(source).replace("run-0", "run-") == run.name.replace("run-0", "run-")
    if "MNINonLinear" in path.parts[1:]:
        owner = path.parts[path.parts.index("MNINonLinear", 1) - 1]
        if run.entities["sub"] not in "".join(filter(str.isalnum, owner)):
            return False
    return bool(run.native_name) and path.name.startswith((f"{run.native_name}_", f"{run.native_name}."))


def _n_frames(path: Path, run: Run, conc: Path) -> int:
    for other in _runs_of(run, same_task=False):
        if _is_image_of(path, other):
            return other.n_frames
    if not path.exists():
        cause = f"{path.name} comes before {run.name} but cannot be found, so the run's start is unknown"
        raise DataError(cause, "Correct its path.", conc)
    is_cifti = path.name.endswith("tseries.nii")
    return read_header((path,), "cifti" if is_cifti else "gifti" if path.suffix == ".gii" else "nifti").n_frames


def _runs_of(run: Run, *, same_task: bool) -> list[Run]:
    subject = run.entities["sub"]
    tasks = (run.entities["task"],) if same_task else ()
    selection = Selection(participants=(subject,), tr_s=run.tr_s, tasks=tasks, raw_dir=run.raw_dir)
    runs = {run.name: run}
    order = []
    for other in open_dataset(run.root, selection).runs(subject):
        if same_task and any(other.entities.get(key) != run.entities.get(key) for key in ("ses", "task")):
            continue
        if isinstance(other, Run):
            order.append(runs.pop(other.name, other))
        elif same_task:
            cause = f"Another run of {run.name}'s task cannot be read, so the .fidl's time line is unknown"
            raise DataError(f"{cause} ({other.error})", "Mend that run, or list the runs with --conc.")
    if runs and same_task:
        raise DataError(f"The place of {run.name} among its task's runs is unknown", "List the runs with --conc.")
    return order
