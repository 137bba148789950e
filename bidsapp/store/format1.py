"""The records of format 1, read as today's. Nothing is written.

That format had one record for each job, which listed all its files. They are sorted into products by their names, and
the method is taken from the sidecars. Of the inputs only the names are known: see ``participant/upgrade.py``.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError, DataError
from bidsapp.inputs.entities import as_name
from bidsapp.inputs.layouts.loaded import variant_of
from bidsapp.store.names import Names, parse_entities
from bidsapp.store.recipe_labels import recipe_digest
from bidsapp.store.records import Record
from bidsapp.store.stamps import Stamp, encoded
from bidsapp.store.tables import read_json

#: How the digest of a product starts for as long as it is the one that format 1 made.
DIGEST = "1-"


class _Job(msgspec.Struct):
    job: str
    source: dict[str, str]
    version: str = ""
    space: dict[str, str] = {}
    recipe: str = ""
    status: Any = "done"
    reason: str = ""
    exit_code: int = 0
    notes: list[str] = []
    #: A digest of the recipe, a dash, and a digest of the inputs' sizes and times.
    basis: str = ""
    requests: dict[str, str] = {}
    files: dict[str, int | None] = {}


def record_files(root: Path, owner: str) -> list[Path]:
    return sorted((root / "logs" / owner).glob("sub-*.json"))


def read_records(root: Path, owner: str) -> list[Record]:
    if owner == "group":
        return [] if any(root.glob("logs/group/ledger/*.json")) else _group(root)
    jobs = []
    for path in record_files(root, owner):
        with contextlib.suppress(OSError, msgspec.DecodeError):
            jobs.append(msgspec.json.decode(path.read_bytes(), type=_Job))
    records: dict[str, Record] = {}
    for job in sorted(jobs, key=lambda job: (job.status == "refused", job.job != "run")):
        with contextlib.suppress(BoldwashError):  # as for labels that no file name may hold
            found = [_refusal(job, records)] if job.status == "refused" else _products(root, job, records)
            records |= {record.id: record for record in found}
    return [*records.values(), *_gathered(root, owner, records), *_anatomy(root, owner)] if jobs else []


def stored_recipe(root: Path, record: Record) -> Recipe:
    return _recipe(stored_sidecar(root, record), record.recipe)


def stored_sidecar(root: Path, record: Record) -> dict[str, Any]:
    """The one that says how a run, a join or a fit was made."""
    endings = tuple(f"_desc-{record.recipe}_{suffix}.json" for suffix in ("qc", "design", "outliers"))
    own = [name for name in record.files if name.endswith(endings)]
    return _about(root / max(own, key=lambda name: name.endswith("_qc.json"))) if own else {}


def _about(path: Path) -> dict[str, Any]:
    with contextlib.suppress(DataError, TypeError, ValueError):
        return dict(read_json(path))
    return {}


def _recipe(about: dict[str, Any], label: str) -> Recipe:
    try:
        return msgspec.convert({**about["Recipe"], "label": label}, Recipe)
    except (KeyError, TypeError, msgspec.ValidationError):
        raise DataError(f"no sidecar says what recipe {label} was") from None


def _record(job: _Job, kind: str, **fields: Any) -> Record:
    shared = {"source": job.source, "space": job.space, "recipe": job.recipe, "version": job.version}
    return Record(**{"format_version": 1, "kind": kind, **shared, **fields})


def _outcome(job: _Job) -> dict[str, Any]:
    return {"status": job.status, "reason": job.reason, "exit_code": job.exit_code, "notes": job.notes}


def _refusal(job: _Job, records: dict[str, Record]) -> Record:
    """One without a basis says that the earlier results were of other inputs or settings."""
    record = _record(job, {"export": "gathered"}.get(job.job, job.job), **_outcome(job))
    if (earlier := records.get(record.id.removesuffix("refusal"))) and not job.basis:
        record.digest, record.outdates = earlier.digest, "its inputs or settings have changed"
    return record


def _products(root: Path, job: _Job, records: dict[str, Record]) -> list[Record]:
    recipe_half, _, basis = job.basis.partition("-")
    own = f"_desc-{job.recipe}_"
    about = stored_sidecar(root, _record(job, job.job, files=job.files))
    top = _record(job, job.job, **_outcome(job), digest=DIGEST + recipe_half, earlier={**job.requests, "basis": basis})
    with contextlib.suppress(DataError):
        top.method[f"recipe {job.recipe}"] = recipe_digest(_recipe(about, job.recipe))
    if job.job == "run":
        sources = [source.removeprefix("bids:preprocessed:") for source in about.get("Sources", ())]
        top.runs, top.inputs = [as_name(job.source)], [Stamp(encoded(source)) for source in sources]
        top.method |= {"image": variant_of(Path(sources[0]).name) or "as preprocessed"} if sources else {}
        top.earlier |= {"min_coverage": f"{about['MinCoverage']:g}"} if "MinCoverage" in about else {}
    else:
        # With a design for each run, only the estimates' sidecars name them all.
        estimates = (name for name in job.files if name.endswith("_statmap.json"))
        whole = _about(root / min(estimates, key=len, default="-"))
        top.runs = whole.get("Runs") or about.get("JoinedRuns") or about.get("Runs", [])
        top.parents = {_of_run(job, run, "run"): top.digest for run in top.runs}
        images = {records[id].method.get("image", "") for id in top.parents if id in records}
        top.method |= {"image": " and ".join(sorted(images))} if images else {}

    found = {top.id: top}

    def product(kind: str, **labels: str) -> Record:
        record = _record(job, kind, labels=labels, runs=top.runs, method=dict(top.method), digest=top.digest)
        if kind == job.job or record.id in found:
            return top if kind == job.job else found[record.id]
        record.parents = {top.id: top.digest}
        if atlas := labels.get("atlas"):
            fingerprint = job.requests.get(f"atlas-{atlas}", "unknown")
            record.digest, record.method[f"atlas {atlas}"] = f"{top.digest}-{fingerprint}", fingerprint
            record.method |= {"--min-coverage": top.earlier["min_coverage"]} if "min_coverage" in top.earlier else {}
            if (job.job, kind) == ("joined", "connectome"):
                record.parents[product("parcels", atlas=atlas).id] = record.digest
            elif kind != "parcels" or job.job != "run":
                record.parents |= {_of_run(job, run, f"atlas-{atlas}_parcels"): record.digest for run in top.runs}
        return found.setdefault(record.id, record)

    for name, size in job.files.items():
        kind, labels = _sort(name, job.job, root)
        product(kind, **labels).files[name] = size if own in name else None
    return list(found.values())


def _of_run(job: _Job, run: str, ending: str) -> str:
    return f"{run}{Names(Path(), {}, job.space).space_text()}_desc-{job.recipe}_{ending}"


def _sort(name: str, job: str, root: Path) -> tuple[str, dict[str, str]]:
    """The kind and the labels of the product that a file belongs to."""
    entities, suffix = parse_entities(Path(name).name), Path(name).name.partition(".")[0].rpartition("_")[2]
    labels = {key: entities[key] for key in ("atlas",) if key in entities}
    stat = entities.get("stat", "")
    if name.startswith("logs/"):
        return "export", {**labels, "format": re.findall(r"_(mindy|dcan)[_.]", name)[-1]}
    if name.startswith("sourcedata/"):
        # These names hold the atlas in the other program's spelling, and the card beside them in ours.
        card = _about(root / re.sub(r"_desc-\w+\.\w+$", "_desc-FC.json", name)) if labels else {}
        return "export", {"format": name.split("/")[1], **({"atlas": card["Atlas"]} if "Atlas" in card else {})}
    if job == "glm":
        return ("residuals" if stat == "residual" else "estimates" if suffix == "statmap" else job), labels
    if "condition" in entities:
        return "connectome", {**labels, "of": "conditions", **({} if stat == "pearsoncorrelation" else {"stat": stat})}
    if "seed" in entities or stat in ("alff", "falff", "reho", "tsnr"):
        return "map", {**labels, "stat": stat, **{key: entities[key] for key in ("seed",) if key in entities}}
    if labels:
        is_own = stat in ("mean", "coverage", "pearsoncorrelation")
        return ("parcels", labels) if is_own else ("connectome", {**labels, "stat": stat})
    return ("dense" if suffix == "bold" else job), {}


def _gathered(root: Path, owner: str, records: dict[str, Record]) -> Iterator[Record]:
    """The exports that span runs had no record. Their sidecars name the runs."""
    parts = [record for record in records.values() if record.kind == "export"]
    found: dict[str, Record] = {}
    runs = {(each.recipe, each.runs[0]): each for each in records.values() if each.kind == "run" and each.runs}
    for recipe in {recipe for recipe, _ in runs}:
        folder = root / "sourcedata"
        paths = [
            *folder.glob(f"dcan/{recipe}/{owner}/**/*.json"),
            *folder.glob(f"mindy/{recipe}/**/sub{owner[4:]}Y??_All.json"),
        ]
        for path in paths:
            about, format = _about(path), path.relative_to(folder).parts[0]
            held = [runs[recipe, name] for name in about.get("Runs", ()) if (recipe, name) in runs]
            if not held or held[0].source["sub"] != owner[4:]:
                continue
            data = next((each for each in path.parent.glob(f"{path.stem}.*") if each != path), path)
            atlas = about.get("Atlas") or (path.stem.rpartition("_")[2] if data.suffix == ".nii" else None)
            keeps = ("sub", "ses").__contains__ if format == "mindy" else lambda key: key not in ("run", "dir")
            source = {key: label for key, label in held[0].source.items() if keeps(key)}
            job = _Job("", source, held[0].version, held[0].space, recipe)
            for labels in ({"format": format}, *([{"format": format, "atlas": atlas}] if atlas else [])):
                record = _record(job, "gathered", labels=labels, digest=DIGEST, runs=about["Runs"])
                ending = "".join(f"{key}-{labels[key]}_" for key in sorted(labels)) + "export"
                digests = {each.id: each.digest for each in parts}
                record.parents = {(id := _of_run(job, run, ending)): digests.get(id, "") for run in record.runs}
                record = found.setdefault(record.id, record)
            record.files |= dict.fromkeys(each.relative_to(root).as_posix() for each in (path, data))
    yield from found.values()


def _group(root: Path) -> list[Record]:
    """The group level kept no record, so what its files were made from is unknown."""
    paths = [*root.glob("group/*.tsv"), *root.glob("group/*.json"), *root.glob("group.html")]
    files: dict[str, int | None] = dict.fromkeys(path.relative_to(root).as_posix() for path in paths)
    return [Record(format_version=1, kind="tables", source={}, files=files)] if files else []


def _anatomy(root: Path, owner: str) -> Iterator[Record]:
    for path in (root / "logs" / owner).glob("anatomy-*.npz"):
        labels, files = {"image": path.stem.removeprefix("anatomy-")}, {path.relative_to(root).as_posix(): None}
        yield Record(format_version=1, kind="anatomy", source={"sub": owner[4:]}, labels=labels, files=dict(files))
