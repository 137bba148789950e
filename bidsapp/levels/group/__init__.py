"""The group level: pooled QC, the recipe benchmark, tables for analysis and prediction, from participant outputs."""

import logging
from pathlib import Path

from bidsapp import cores
from bidsapp.errors import DataError, MissingInputError, NothingSelectedError
from bidsapp.inputs.entities import is_folder
from bidsapp.inputs.run import Selection
from bidsapp.levels.execution.machine import usable_cores
from bidsapp.levels.execution.resources import MOST_THREADS
from bidsapp.levels.group import benchmark as group_benchmark
from bidsapp.levels.group import prediction as group_prediction
from bidsapp.levels.group import selection as group_selection
from bidsapp.levels.group import subjects as group_subjects
from bidsapp.levels.group.cohort import find_cohorts
from bidsapp.levels.group.maps import write_group_maps
from bidsapp.levels.group.options import Options
from bidsapp.outputs.atomic import remove_abandoned
from bidsapp.outputs.group import GroupNames, withdraw, write_table
from bidsapp.outputs.survey import Survey, in_order, output_subjects, survey_outputs
from bidsapp.reports.group import CohortView, write_group_report

__all__ = ["Options", "run_group"]

logger = logging.getLogger("boldwash")

_MOST_NAMED = 10


def run_group(input_dir: Path, output_dir: Path, selection: Selection, options: Options) -> int:
    """Write ``group/`` and ``group.html``. The exit status is not 0 if an output had to be passed over as damaged."""
    with cores.repeatable(min(options.threads or usable_cores(), MOST_THREADS)):
        return _run(Path(input_dir), Path(output_dir), selection, options)


def _run(input_dir: Path, root: Path, selection: Selection, options: Options) -> int:
    wanted = group_selection.output_filter(selection)
    in_input = group_selection.input_runs(input_dir, selection)
    in_output = output_subjects(root) if is_folder(root) else []
    if not in_output:
        raise MissingInputError("There are no participant outputs here", "Run the participant level first.", root)
    everyone = in_order([*in_input, *in_output])
    group_selection.check_participants(everyone, selection)
    subjects = group_selection.chosen_subjects(everyone, selection)
    survey = survey_outputs(root, subjects, wanted)
    if not (survey.entries or survey.statmaps or survey.refused_models):
        remedy = "Run the participant level first, and check the filters."
        raise NothingSelectedError("No participant output of boldwash matches the selection", remedy, root)
    group_selection.keep_asked(survey, options)
    group_subjects.apply_rule(survey.entries, options.rule)

    # Labels are matched among all subjects, so that one left out is not mistaken for another with a like label.
    demographics = group_subjects.read_demographics(options.participants_tsv, input_dir, root, everyone)
    scores = group_prediction.read_scores(options, everyone, demographics.table) if options.predict else None
    tasks = {task: GroupNames(root, task) for task in in_order(entry.task for entry in survey.entries)}
    entries = {task: [entry for entry in survey.entries if entry.task == task] for task in tasks}
    cohorts = {task: list(find_cohorts(names, entries[task])) for task, names in tasks.items()}
    group_prediction.check_networks(options, [cohort.nodes for found in cohorts.values() for cohort in found])
    remove_abandoned(root / "group")

    views: list[CohortView] = []
    runs = []
    for task, names in tasks.items():
        found = [group_benchmark.analyse_cohort(cohort, demographics, scores, options) for cohort in cohorts[task]]
        survey.damaged += [error for cohort in cohorts[task] for error in cohort.damaged]
        _write_benchmark(names, found, options)
        if scores is not None:
            group_prediction.write_predictions(names, found, options)
        runs += group_subjects.write_run_tables(names, entries[task], options.rule)
        views += found
    maps = write_group_maps(root, survey, options.rule)
    people = group_subjects.subject_rows(subjects, in_input, survey, demographics)
    about = {"Description": "Every subject of the input or the output.", "ExclusionRule": str(options.rule)}
    write_table(GroupNames(root).path("subjects"), people, about)

    settings = group_benchmark.describe_benchmark(options)
    if scores is not None:
        settings |= group_prediction.describe_prediction(options)
    damaged = [f"{Path(error.path or '').name}: {error.cause}." for error in survey.damaged]
    report = write_group_report(root, people, runs, views, maps, settings, damaged)
    _summarise(people, views, survey)
    logger.info("The group report is %s", report)
    return DataError.exit_code if survey.damaged else 0


def _write_benchmark(names: GroupNames, cohorts: list[CohortView], options: Options) -> None:
    recipes = [recipe for cohort in cohorts for recipe in cohort.recipes]
    if not recipes:
        logger.warning("task-%s has no connectome to compare recipes on.", names.task)
        withdraw(names.path("benchmark"))
        withdraw(names.path("sample"))
        return
    settings = group_benchmark.describe_benchmark(options)
    write_table(names.path("benchmark"), (recipe.row for recipe in recipes), settings, group_benchmark.COLUMNS)
    about = {"Description": "The subjects behind each row of the benchmark.", "ExclusionRule": str(options.rule)}
    rows = (row for recipe in recipes for row in recipe.sample)
    write_table(names.path("sample"), rows, about, group_benchmark.SAMPLE_COLUMNS)


def _summarise(people: list[dict[str, object]], cohorts: list[CohortView], survey: Survey) -> None:
    for error in survey.damaged:
        logger.error("%s", error)
    for status in ("missing", "failed", "excluded"):
        if labels := [str(row["participant_id"]) for row in people if row["status"] == status]:
            more = ", ..." if len(labels) > _MOST_NAMED else ""
            named = ", ".join(labels[:_MOST_NAMED]) + more
            logger.warning("%d subject(s) %s: %s. See group/subjects.tsv.", len(labels), status, named)
    for cohort in cohorts:
        logger.info("%s: %s", cohort.title, cohort.conclusion)
        for recipe in cohort.recipes:
            for found in recipe.predictions:
                if "r" in found.row:
                    logger.info("  %s under %s, by %s: r = %.2f", found.score, recipe.name, found.model, found.row["r"])
