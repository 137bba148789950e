"""``sub-X.html``, from written outputs alone."""

import base64
from collections import Counter
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError
from bidsapp.quality.page import RunSection, cause, run_sections, short_name
from bidsapp.quality.verdict import MEASURES, Thresholds
from bidsapp.reports.archive import anatomy_archives, read_archive
from bidsapp.reports.citations import Methods, commands_of, write_citations
from bidsapp.reports.page import Arrays, write_page
from bidsapp.store.names import subject_report
from bidsapp.store.records import subject_records
from bidsapp.tasks.page import TaskSection, task_sections

_SCRIPTS = ("static/brain.js", "static/timeline.js", "static/run.js", "static/task.js", "static/subject.js")
_VIEWER = ("vendor/brainsprite.min.js", "static/anatomy.js")


def write_subject_report(root: Path, subject: str, thresholds: Thresholds) -> Path:
    """Write the page of everything that the folder holds for a subject, and the folder's citation files."""
    records, arrays = subject_records(root, subject), Arrays()
    runs = run_sections(root, [record for record in records if record.job == "run"], thresholds, arrays)
    tasks = task_sections(root, [record for record in records if record.job == "glm"], runs, arrays)
    views = [view for run in runs for view in run.views]
    methods = _methods(runs, tasks)
    write_citations(root, subject, [one for one, _ in methods])
    anatomy = _anatomy(root, subject)
    return write_page(
        subject_report(root, subject),
        "subject.html",
        title=f"sub-{subject}",
        data={
            "runs": [{view.recipe: view.figures for view in run.views} for run in runs],
            "tasks": [task.figures for task in tasks],
            "anatomy": [{key: image.get(key) for key in ("kind", "shape", "affine")} for image in anatomy],
        },
        arrays=arrays,
        scripts=(*(_VIEWER if anatomy else ()), *_SCRIPTS),
        styles=("static/subject.css",),
        runs=runs,
        counts=Counter(view.verdict.level for view in views),
        others=[(short_name(one.source), one, cause(one)) for one in records if one.job not in ("run", "glm")],
        tasks=tasks,
        anatomy=anatomy,
        methods=methods,
        software=sorted({item for view in views for item in view.described.get("Software", {}).items()}),
        commands=commands_of(root, subject).strip(),
        limits=[(name, measure, *getattr(thresholds, name)) for name, measure in MEASURES.items()],
    )


def _methods(runs: list[RunSection], tasks: list[TaskSection]) -> list[tuple[Methods, list[str]]]:
    """Each distinct paragraph and, where a recipe has several, the runs that it is true of."""
    parts = [(f"Recipe {view.recipe}", view.described, run.title) for run in runs for view in run.views]
    parts += [(f"Task model under {task.recipe}", task.described, task.title) for task in tasks]
    found: dict[tuple[str, str], tuple[Methods, list[str]]] = {}
    for title, described, where in sorted(parts, key=lambda part: part[0].lower()):
        if paragraph := described.get("Methods"):
            methods = Methods(title, paragraph, described.get("References", []))
            found.setdefault((title, paragraph), (methods, []))[1].append(where)
    counts = Counter(title for title, _ in found)
    return [(methods, wheres if counts[methods.title] > 1 else []) for methods, wheres in found.values()]


def _anatomy(root: Path, subject: str) -> list[dict[str, Any]]:
    images = []
    for path in anatomy_archives(root, subject):
        try:
            image = read_archive(path)
        except DataError as error:
            image = {"problems": [f"{path.name}: {error.cause}. {error.remedy}"]}
        images.append(image | {key: base64.b64encode(image[key]).decode() for key in {"sprite", "overlay"} & {*image}})
    return sorted(images, key=lambda image: image.get("kind", ""))
