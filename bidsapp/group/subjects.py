"""Who is in the study: age, sex and site, which runs are included, and the tables that say so."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.group.files import GroupNames, write_table
from bidsapp.group.statistics.edges import known_mean
from bidsapp.group.statistics.exclusion import RULES, Rule
from bidsapp.group.survey import Entry, Survey, space_text
from bidsapp.inputs.entities import as_name, run_key
from bidsapp.inputs.phenotype import Phenotypes, indicators, read_phenotypes
from bidsapp.quality.verdict import Thresholds, judge
from bidsapp.store.doubts import some
from bidsapp.store.tables import MISSING, read_header

logger = logging.getLogger("boldwash")

_AGE = ("age", "age_years", "age_in_yrs", "age_at_scan", "ageatscan", "interview_age")
_SEX = ("sex", "gender")
#: A run is short if it keeps under this share of the time of its subject's longest, or of the median run.
_SHORT = 0.5


@dataclass(eq=False)
class Demographics:
    """What participants.tsv says. ``notes`` tell why any of it is not used."""

    table: Phenotypes | None = None
    age: dict[str, float] = field(default_factory=dict)
    sex: dict[str, str] = field(default_factory=dict)
    #: By the name of each column of sites or scanners.
    sites: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def covariates(self, subjects: Sequence[str]) -> tuple[np.ndarray, list[str], list[str]]:
        """Subjects x k covariates, what they stand for, and notes. Those with a gap are fitted a level of their own."""
        candidates = {
            "age": np.array([self.age.get(subject, np.nan) for subject in subjects])[:, None],
            "sex": indicators([self.sex.get(subject) for subject in subjects]),
        }
        columns, used, notes = [np.empty((len(subjects), 0))], [], list(self.notes)
        for name, sites in self.sites.items():
            own = [sites.get(subject) for subject in subjects]
            if (n := len(set(own) - {None})) > max(len(own) / 2, 1):
                notes.append(f"Not adjusted for {name}, which has {n} values among {len(own)} subjects.")
            else:
                candidates[name] = indicators(own)
        for name, values in candidates.items():
            gaps = np.isnan(values[:, 0])
            if gaps.all() or not np.ptp(values[~gaps]):
                continue
            used.append(name)
            columns.append(np.nan_to_num(values))
            if gaps.any():
                columns.append(gaps[:, None])
                notes.append(f"{gaps.sum()} subject(s) of unknown {name} stay in QC-FC, with an indicator for that.")
        return np.hstack(columns), used, notes


def read_demographics(given: Path | None, input_dir: Path, output_dir: Path, subjects: Sequence[str]) -> Demographics:
    """A file that was asked for must be readable; one that was merely found is passed over with a warning."""
    above = input_dir.resolve().parents
    raw = [parent.parent for parent in above[:2] if parent.name == "derivatives"]
    places = (folder / "participants.tsv" for folder in (input_dir, output_dir, *raw))
    path = given or next((place for place in places if place.is_symlink() or place.exists()), None)
    found = Demographics()
    if path is None:
        logger.info("There is no participants.tsv, so QC-FC is not adjusted for age or sex (see --participants-tsv).")
        return found

    def pass_over(what: str, error: DataError) -> None:
        if given:
            raise error
        logger.warning("QC-FC is not adjusted for %s. %s", what, error)
        found.notes.append(f"Not adjusted for {what}: {path.name}: {error.cause.rstrip('.')}.")

    try:
        table = found.table = read_phenotypes(path, subjects, (*_AGE, *_SEX))
    except DataError as error:
        pass_over("age or sex", error)
        return found

    def known(name: str, spellings: Sequence[str], read: Callable[[str], Iterable[Any]]) -> dict[str, Any]:
        try:
            values = read(column) if (column := table.table.find(*spellings)) else ()
        except DataError as error:
            pass_over(name, error)
            return {}
        pairs = zip(subjects, values, strict=False)
        return {subject: value for subject, value in pairs if value is not None and value == value}  # NaN is unequal.

    found.age, found.sex = known("age", _AGE, table.ages), known("sex", _SEX, table.sexes)
    for column in dict.fromkeys(table.table.columns):
        if sites := known(column, [column], lambda name: table.categories(name) if table.is_site(name) else ()):
            found.sites[column] = sites
    logger.info("%s gives the age of %d subject(s) and the sex of %d.", path, len(found.age), len(found.sex))
    return found


def add_verdicts(entries: Sequence[Entry], thresholds: Thresholds) -> None:
    """Add to each QC row the verdict of the subject's report. The entries must still have all their atlases."""
    for entry in (entry for entry in entries if entry.qc):
        relmats = entry.relmats.values() if entry.number("parcels_lost") > 0 else ()
        verdict = judge(entry.qc, thresholds, sum(read_header(path).count("\t") for path in relmats))
        n_faults = sum(level == "fail" for level in verdict.flagged.values()) + (entry.number("excluded") > 0)
        entry.qc |= {"verdict": verdict.level, "verdict_reason": "; ".join(verdict.reasons[: n_faults or None])}


def _failure(entry: Entry) -> list[str]:
    return [f"it failed QC: {entry.qc['verdict_reason']}"] if entry.qc.get("verdict") == "fail" else []


def breaches(entry: Entry, rule: Rule) -> list[str]:
    return rule.reasons({column: entry.number(column) for column in rule.limits}) + _failure(entry) * rule.failed


def apply_rule(entries: Sequence[Entry], rule: Rule) -> None:
    """Set each entry's status by the rule, and by whether it has a connectome as the other runs of its task do."""
    with_connectomes = {(entry.task, entry.space) for entry in entries if entry.relmats}
    limited = [column for column, limit in rule.limits.items() if limit is not None]
    for entry in entries:
        if entry.status != "included":
            entry.relmats.clear()
        elif reasons := breaches(entry, rule):
            entry.add_reason("; ".join(reasons), "excluded")
        elif not entry.relmats and (entry.task, entry.space) in with_connectomes:
            entry.add_reason("it has no connectome", "missing")
        elif unknown := [column for column in limited if np.isnan(entry.number(column))]:
            entry.add_reason(f"not judged by {', '.join(unknown)}, which its QC row lacks")


def _short_runs(entries: Sequence[Entry]) -> dict[Entry, str]:
    alike = defaultdict(list)
    for entry in (entry for entry in entries if entry.number("minutes_kept") >= 0):
        alike[entry.task, entry.space, entry.recipe].append(entry)
    found = {}
    for runs in alike.values():
        median = float(np.median([entry.number("minutes_kept") for entry in runs]))
        usual: dict[str, float] = {}
        for entry in runs:
            usual[entry.subject] = max(usual.get(entry.subject, median), entry.number("minutes_kept"))
        for entry in runs:
            if (minutes := entry.number("minutes_kept")) < _SHORT * usual[entry.subject]:
                found[entry] = f"it is short: {minutes:.1f} min are kept, against {usual[entry.subject]:.1f}"
    return found


def doubt_runs(entries: Sequence[Entry]) -> list[str]:
    """Warnings of the failed and the short runs that are pooled. Their ``reason`` says so too."""
    pooled = [entry for entry in entries if entry.status == "included"]
    failed = {entry: why for entry in pooled for why in _failure(entry)}
    short = {entry: why for entry, why in _short_runs(pooled).items() if entry not in failed}
    warnings = []
    for kind, found, flag in (("failed", failed, "--exclusion failed"), ("short", short, "--exclude-minutes MIN")):
        recipes, reasons = defaultdict(list), dict[str, str]()
        for entry, why in found.items():
            entry.add_reason(f"pooled although {why}")
            recipes[entry.run_name].append(entry.recipe)
            reasons.setdefault(entry.run_name, why.partition(": ")[2])
        if named := [f"{run} under {', '.join(dict.fromkeys(recipes[run]))} ({why})" for run, why in reasons.items()]:
            warnings.append(
                f"{len(named)} {kind} run(s) weigh as much as any other: {some(named, '; ')}. "
                f"Leave {kind} runs out with {flag}. The exclusions table lists them all."
            )
    return warnings


def _passes(entry: Entry, rule: str) -> bool | None:
    """None where there is no motion to judge by."""
    if breaches(entry, RULES[rule]):
        return False
    return None if np.isnan(entry.number("mean_fd")) else True


def _verdict(entry: Entry) -> dict[str, object]:
    return {
        "participant_id": f"sub-{entry.subject}",
        "run_name": entry.run_name,
        "space": space_text(entry.space),
        "recipe": entry.recipe,
        "included": entry.status == "included",
        "status": entry.status,
        "reason": entry.reason,
        "passes_lenient": _passes(entry, "lenient"),
        "passes_stringent": _passes(entry, "stringent"),
    }


def _as_written(cell: str) -> object:
    """Numbers must go back as numbers: as text, a negative one would be guarded against spreadsheets."""
    try:
        return float(cell)
    except ValueError:
        return None if cell in (MISSING, "") else cell


def write_run_tables(names: GroupNames, entries: Sequence[Entry], rule: Rule) -> list[dict[str, object]]:
    """Write one task's pooled QC and its list of runs, and return the rows of the list."""
    rules = {"ExclusionRule": str(rule), "Lenient": str(RULES["lenient"]), "Stringent": str(RULES["stringent"])}
    rows = [
        _verdict(entry)
        | {f"{name}_reason": "; ".join(breaches(entry, RULES[name])) for name in ("lenient", "stringent")}
        for entry in entries
    ]
    write_table(names.path("exclusions"), rows, {"Description": "Every run under every recipe, and its fate.", **rules})
    pooled = defaultdict(list)
    for entry in entries:
        if entry.qc:
            verdict = _verdict(entry)
            identity = {key: verdict[key] for key in ("participant_id", "run_name", "space", "recipe")}
            pooled[entry.recipe].append(identity | {key: _as_written(cell) for key, cell in entry.qc.items()} | verdict)
    for recipe, qc in pooled.items():
        path = GroupNames(names.root, names.task, recipe=recipe).path("qc")
        write_table(path, qc, {"Description": "The QC rows of all runs under one recipe.", **rules})
    return rows


def subject_rows(
    subjects: Sequence[str],
    in_input: Mapping[str, Sequence[Mapping[str, str]]],
    survey: Survey,
    demographics: Demographics,
) -> list[dict[str, object]]:
    """A row for each subject. ``in_input`` holds the entities of each subject's runs in the input."""
    tasks = {entry.task for entry in survey.entries}
    entries, models = defaultdict(list), defaultdict(list)
    for entry in survey.entries:
        entries[entry.subject].append(entry)
    for record in survey.refused_models:
        models[record.source["sub"]].append(f"task model, {record.recipe or 'any recipe'}: {record.reason}")
    with_maps = {fit.names.source["sub"] for fit in survey.fits}
    rows = []
    for subject in subjects:
        own = entries[subject]
        states = {entry.status for entry in own} | {"failed" for _ in models[subject]}
        if subject in with_maps and not own:
            states.add("included")
        present = {run_key(entry.source) for entry in own}
        absent = [run for run in in_input.get(subject, ()) if run.get("task") in tasks and run_key(run) not in present]
        if own and absent:
            states.add("missing")
        if "included" in states:
            status = "included" if len(states) == 1 else "partial"
        else:
            status = next((state for state in ("excluded", "failed") if state in states), "missing")
        recipes_of = defaultdict(list)
        for entry in own:
            if entry.status != "included" or entry.reason:
                recipes_of[entry.run_name.partition("_")[2], entry.reason].append(entry.recipe or "any recipe")
        reasons = [f"{run} ({', '.join(recipes)}): {reason}" for (run, reason), recipes in recipes_of.items()]
        if own:
            reasons += [f"{as_name(run).partition('_')[2]}: in the input, but not in the output" for run in absent]
        elif not states:
            reasons = [f"{'in the input, but ' if subject in in_input else ''}no selected run is in the output"]
        runs = {entry.run_name: entry.number("mean_fd") for entry in own if entry.qc}
        rows.append(
            {
                "participant_id": f"sub-{subject}",
                "status": status,
                "n_runs": len({entry.run_name for entry in own}),
                "n_runs_included": len({entry.run_name for entry in own if entry.status == "included"}),
                "mean_fd": known_mean(np.array(list(runs.values()))[:, None])[0],
                "age": demographics.age.get(subject),
                "sex": demographics.sex.get(subject),
                "reason": " | ".join([*reasons, *models[subject]]),
            }
        )
    return rows
