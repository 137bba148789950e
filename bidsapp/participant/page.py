"""``sub-X.html``, from the current products alone."""

import base64
import contextlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError
from bidsapp.quality.page import RunSection, run_sections
from bidsapp.quality.verdict import MEASURES, Thresholds
from bidsapp.reports.archive import read_archive
from bidsapp.reports.citations import Methods, commands_of, has_citations, with_command, write_citations, write_commands
from bidsapp.reports.page import Arrays, write_page
from bidsapp.reports.sections import cause, short_name, without_folders
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names, subject_report
from bidsapp.store.records import Product, Record, digest
from bidsapp.store.work import Bundle, Maker, Work
from bidsapp.tasks.page import TaskSection, task_sections
from bidsapp.version import __version__

_SCRIPTS = ("static/brain.js", "static/timeline.js", "static/run.js", "static/task.js", "static/subject.js")
_VIEWER = ("vendor/brainsprite.min.js", "static/anatomy.js")


def page_product(ledger: Ledger, subject: str, thresholds: Thresholds) -> Product:
    owner = f"sub-{subject}"
    current = [record for record in ledger.current(owner) if record.kind != "page"]
    others = [(record.id, record.reason) for record in ledger.refusals(owner) if record.kind != "page"]
    others += [(record.id, ledger.fault(record)) for record in ledger.outdated(owner) if record.kind != "page"]
    others += [(record.id, "no pictures") for record in current if "report" in record.skipped]
    given = {
        "release": __version__,
        "--qc-threshold": digest(repr(thresholds)),
        "list of refused and outdated results": digest(others),
    }
    return Product("page", Names(ledger.root, {"sub": subject}), given=given, parents=current)


def make_page(maker: Maker, subject: str, thresholds: Thresholds, command: str = "") -> None:
    """Draw a subject's page unless it is current, and bring the folder's citation files up to date.

    Where the report is skipped, only a page that is there and has become untrue is drawn again.
    """
    ledger, root = maker.ledger, maker.ledger.root
    earlier = commands_of(root, subject)
    commands = with_command(earlier, command) if command else earlier
    product = page_product(ledger, subject, thresholds)
    if "report" in maker.skip and not (ledger.get(product.id) and ledger.outlook(product)):
        write_commands(root, subject, commands)
        return
    if not (maker.overwrite or commands != earlier or not has_citations(root) or ledger.outlook(product)):
        return
    records, arrays = ledger.records(f"sub-{subject}"), Arrays()
    runs = run_sections(ledger, records, thresholds, arrays)
    tasks = task_sections(ledger, records, runs, arrays)
    methods = _methods(runs, tasks)
    write_citations(root, subject, [one for one, _ in methods])

    def write(_: None) -> None:
        _write_page(ledger, subject, runs, tasks, arrays, methods=methods, commands=commands, thresholds=thresholds)

    if maker.make(Bundle(product, [Work(product, write)]), contextlib.nullcontext()):
        write_commands(root, subject, commands)


def _write_page(
    ledger: Ledger,
    subject: str,
    runs: list[RunSection],
    tasks: list[TaskSection],
    arrays: Arrays,
    *,
    methods: list[tuple[Methods, list[str]]],
    commands: str,
    thresholds: Thresholds,
) -> None:
    root, owner = ledger.root, f"sub-{subject}"
    views, current = [view for run in runs for view in run.views], ledger.current(owner)
    anatomy = _anatomy(root, [record for record in current if record.kind == "anatomy"])
    others = [each for each in current if each.kind == "joined"]
    others += [each for each in ledger.refusals(owner) if each.kind in ("joined", "gathered")]
    # A child that is outdated with its parent goes without saying.
    outdated = {each.id: each for each in ledger.outdated(owner) if each.runs}
    left_out = [each for each in outdated.values() if each.kind != "run" and outdated.keys().isdisjoint(each.parents)]
    write_page(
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
        others=[(short_name(one.source), one, cause(one)) for one in others],
        left_out=[
            (each.title.partition("_")[2] or each.title, without_folders(ledger.fault(each))) for each in left_out
        ],
        tasks=tasks,
        anatomy=anatomy,
        methods=methods,
        software=sorted({item for view in views for item in view.described.get("Software", {}).items()}),
        commands=commands.strip(),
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


def _anatomy(root: Path, records: Sequence[Record]) -> list[dict[str, Any]]:
    images = []
    for path in (root / name for record in records for name in record.files):
        try:
            image = read_archive(path)
        except DataError as error:
            image = {"problems": [f"{path.name}: {error.cause}. {error.remedy}"]}
        images.append(image | {key: base64.b64encode(image[key]).decode() for key in {"sprite", "overlay"} & {*image}})
    return sorted(images, key=lambda image: image.get("kind", ""))
