"""Skipping work that is done, and redoing work whose inputs or settings have changed."""

import contextlib
import logging
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from bidsapp.denoise import steps
from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError, DataError, UsageError
from bidsapp.inputs.path_patterns import path_for
from bidsapp.inputs.run import Run, Unusable
from bidsapp.participant.prepare import rest_run, run_names
from bidsapp.recipes.consistency import fits_events
from bidsapp.recipes.loading import recipe_text
from bidsapp.store.names import Names, parse_entities, sidecar
from bidsapp.store.records import Record, digest, read_record, stamps, subject_records, write_record
from bidsapp.store.tables import read_json
from bidsapp.tasks import event_files
from bidsapp.version import __version__

if TYPE_CHECKING:
    from bidsapp.participant.settings import Settings

log = logging.getLogger("boldwash")


class _OtherImageError(UsageError):
    """The results that are there stay good, so this refusal is not stored beside them."""


class Ledger:
    """One job's account. Unless it ``is_done``, call ``begin`` once there is something to write, then ``finish``.

    ``requests`` name what was asked for (``atlas-L``, ``dense``, ...), each with a digest of its settings.
    """

    def __init__(
        self, names: Names, job: str, basis: str, requests: Mapping[str, str], *, overwrite: bool = False
    ) -> None:
        self.names, self._job, self._basis, self._requests = names, job, basis, dict(requests)
        self._path = names.record(job)
        self.earlier = read_record(self._path)
        self._overwrite = overwrite

    @property
    def is_done(self) -> bool:
        old = self.earlier
        if self._overwrite or old is None or old.basis != self._basis:
            return False
        return self._requests.items() <= old.requests.items() and old.is_intact(self.names.root)

    def skip(self) -> Record:
        assert self.earlier is not None
        forget_refusal(self.names, self._job)
        return self.earlier

    def begin(self) -> None:
        """Remove what the new work outdates. The record goes last, so a kill leaves nothing unaccounted for."""
        old = self.earlier
        if old is None:
            return
        same_basis = old.basis == self._basis
        if not same_basis and self._job == "run":
            _discard_joined(self.names)
        changed = {key for key, value in self._requests.items() if old.requests.get(key, value) != value}
        still_there = old.is_intact(self.names.root)
        for name, size in list(old.files.items()):
            outdated = not same_basis or f"atlas-{parse_entities(Path(name).name).get('atlas')}" in changed
            path = self.names.root / name
            if outdated or not path.exists():
                del old.files[name]
            if outdated and size is not None and ".." not in Path(name).parts and not Path(name).is_absolute():
                with contextlib.suppress(OSError):
                    path.unlink()
        kept = {key: value for key, value in old.requests.items() if key not in self._requests}
        old.requests = kept if same_basis and still_there else {}
        if old.files:
            write_record(self._path, old)
        else:
            self._path.unlink(missing_ok=True)

    def finish(
        self,
        files: Iterable[Path],
        notes: Sequence[str] = (),
        status: Literal["done", "excluded"] = "done",
        reason: str = "",
        exit_code: int = 0,
    ) -> Record:
        root, old, own = self.names.root, self.earlier, f"_desc-{self.names.recipe}_"
        paths = {*files, *(root / name for name in (old.files if old else ()))}
        record = _record(self.names, self._job)
        record.status, record.reason, record.exit_code, record.notes = status, reason, exit_code, [*map(str, notes)]
        record.basis = self._basis
        record.requests = dict(sorted({**(old.requests if old else {}), **self._requests}.items()))
        record.files = {
            path.relative_to(root).as_posix(): path.stat().st_size if own in path.name else None
            for path in sorted(paths)
        }
        write_record(self._path, record)
        forget_refusal(self.names, self._job)
        return record

    def refuse(self, error: BoldwashError) -> Record:
        """Earlier results stay, unless they are of other settings than their label now stands for."""
        if self.earlier and self.earlier.basis.partition("-")[0] != self._basis.partition("-")[0]:
            self.begin()
        current = self.earlier is not None and self.earlier.basis == self._basis
        return refuse(self.names, self._job, error, self._basis if current else "")


def _discard_joined(names: Names) -> None:
    """Joined series hold a copy of the run's outdated results, and this call may not be asked to join again."""
    for record in subject_records(names.root, names.source["sub"]):
        if (record.job, record.recipe, record.space) == ("joined", names.recipe, names.space):
            joined = Names(names.root, record.source, record.space, record.recipe)
            with contextlib.suppress(DataError, LookupError):  # without its sidecar it is half removed already
                if names.run_name not in read_json(sidecar(joined.path("outliers")))["JoinedRuns"]:
                    continue
            log.info("%s, %s: the joined results are outdated, and were removed.", joined.run_name, names.recipe)
            Ledger(joined, "joined", "", {}).begin()


def refuse(names: Names, job: str, error: BoldwashError, basis: str = "") -> Record:
    record = _record(names, job)
    record.basis = basis
    record.status, record.reason, record.exit_code = "refused", str(error), error.exit_code
    if not isinstance(error, _OtherImageError):
        with contextlib.suppress(BoldwashError):  # the disk may be what is at fault
            write_record(names.record(f"{job}refusal"), record)
    return record


def forget_refusal(names: Names, job: str) -> None:
    with contextlib.suppress(OSError):
        names.record(f"{job}refusal").unlink()


def _record(names: Names, job: str) -> Record:
    return Record(job=job, source=dict(names.source), space=dict(names.space), recipe=names.recipe)


def planned(run: Run | Unusable, settings: "Settings") -> Run | Unusable:
    """A run that was found, as this call will take it."""
    if isinstance(run, Unusable):
        return run
    if not settings.overwrite and (error := _other_image(run, settings)):
        return Unusable(run.entities, error)
    if settings.atlases and not settings.for_run(run).atlases:
        note = "The default atlas does not exist in this space, so the image is cleaned and not parcellated."
        return replace(run, notes=(*run.notes, note))
    return run


def _other_image(run: Run, settings: "Settings") -> _OtherImageError | None:
    """Output names do not tell HCP's variants apart, nor an AROMA image from the plain one."""
    image = run.bold.paths[0]
    for recipe in settings.recipes:
        with contextlib.suppress(DataError, LookupError, TypeError):
            about = read_json(sidecar(run_names(run, recipe.label, settings.output_dir).path("qc")))
            earlier = Path(about["Sources"][0]).name
            if earlier.removesuffix(".gz") != image.name.removesuffix(".gz"):
                cause = f"the output folder holds this run's {recipe.label} results from another image, {earlier}"
                return _OtherImageError(cause, "Use another output folder, or pass --overwrite.", image)
    return None


def basis_of(runs: Sequence[Run], recipe: Recipe, settings: "Settings", *more: object) -> str:
    """A digest of the recipe, a dash, and a digest of all else that the numbers rest on."""
    # Defaults are left out, so that a key which a later release adds does not make it another recipe.
    table = tomllib.loads(recipe_text(recipe, defaults=False))
    table = {key: table[key] for key in table.keys() - {"description", "references", "format_version"}}
    inputs = [(run.tr_s, run.start_time_s, stamps(_input_files(run, recipe, settings))) for run in runs]
    events = repr((settings.task.models, settings.task.sources)) if any(map(fits_events, recipe.steps)) else ""
    return f"{digest(table)}-{digest(__version__, settings.min_coverage, settings.seed, inputs, events, more)}"


def _input_files(run: Run, recipe: Recipe, settings: "Settings") -> list[Path]:
    images = [bold for bold in (run.bold, run.volume, run.uncleaned_volume) if bold]
    anatomy = run.anatomy
    files = [
        *(path for bold in images for path in (*bold.paths, bold.mask)),
        *([run.confounds, run.confounds.with_suffix(".json")] if run.confounds else []),
        *(path for role, path in run.files.items() if role != "events"),
        *anatomy.segmentations.values(),
        *anatomy.probabilities.values(),
        *anatomy.midthickness.values(),
        *settings.plugins,
        *(Path(mask) for mask in (recipe.smoothing.within, recipe.smoothing.limit_to) if Path(mask).is_absolute()),
    ]
    patterns = list(recipe.tables.values())
    # A file that cannot be found has no stamp; the recipe is refused when it comes to read it.
    for step in recipe.steps:
        with contextlib.suppress(BoldwashError):
            if isinstance(step, steps.Ica):
                patterns += filter(None, (step.mixing, step.labels))
            elif isinstance(step, steps.Scale) and step.reference == "rest" and not run.is_rest:
                files += rest_run(run, settings).bold.paths
    if any(map(fits_events, recipe.steps)):
        files += event_files(run, settings.task)
    for pattern in patterns:
        with contextlib.suppress(DataError):
            files.append(path_for(pattern, run))
    return [path for path in files if path]
