"""``--export xml``."""

from pathlib import Path

from bidsapp.exports import entity_folders, export_folder
from bidsapp.exports.rsdenoise import steps_xml
from bidsapp.participant.result import Result
from bidsapp.store.atomic import write_bytes


def export_run(result: Result) -> list[Path]:
    names, cleaned = result.names, result.cleaned
    if not cleaned.plan.cleans:
        return []
    folder = export_folder(names.root, "xml", names.recipe) / entity_folders(names.source, "sub", "ses")
    path = folder / names.path("bold", ext=".xml").name
    write_bytes(path, steps_xml(cleaned.recipe, result.metadata["Sources"], cleaned.notes, is_rest=cleaned.run.is_rest))
    return [path]
