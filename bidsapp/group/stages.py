"""The order of work at the group level."""

import logging
from pathlib import Path

from bidsapp import cores
from bidsapp.errors import DataError, MissingInputError, NothingSelectedError
from bidsapp.execution.machine import usable_cores
from bidsapp.execution.resources import MOST_THREADS
from bidsapp.group.benchmark import analyse_cohort, describe_benchmark, write_benchmark
from bidsapp.group.cohort import find_cohorts
from bidsapp.group.files import GroupNames, write_table
from bidsapp.group.maps import write_group_maps
from bidsapp.group.options import Options
from bidsapp.group.page import CohortView, write_group_report
from bidsapp.group.prediction import (
    check_features,
    check_networks,
    describe_prediction,
    read_scores,
    write_predictions,
)
from bidsapp.group.selection import check_participants, chosen_subjects, input_runs, keep_asked, output_filter
from bidsapp.group.subjects import apply_rule, read_demographics, subject_rows, write_run_tables
from bidsapp.group.survey import Survey, in_order, output_subjects, survey_outputs
from bidsapp.inputs.entities import is_folder
from bidsapp.inputs.run import Selection
from bidsapp.store.atomic import remove_abandoned

logger = logging.getLogger("boldwash")

_MOST_NAMED = 10


def run_stages(input_dir: Path, output_dir: Path, selection: Selection, options: Options) -> int:
    with cores.repeatable(min(options.threads or usable_cores(), MOST_THREADS)):
        return _run(Path(input_dir), Path(output_dir), selection, options)


def _run(input_dir: Path, root: Path, selection: Selection, options: Options) -> int:
    wanted = output_filter(selection)
    in_input = input_runs(input_dir, selection)
    in_output = output_subjects(root) if is_folder(root) else []
    if not in_output:
        raise MissingInputError("There are no participant outputs here", "Run the participant level first.", root)
    everyone = in_order([*in_input, *in_output])
    check_participants(everyone, selection)
    subjects = chosen_subjects(everyone, selection)
    survey = survey_outputs(root, subjects, wanted)
    if not (survey.entries or survey.statmaps or survey.refused_models):
        remedy = "Run the participant level first, and check the filters."
        raise NothingSelectedError("No participant output of boldwash matches the selection", remedy, root)
    keep_asked(survey, options)
    apply_rule(survey.entries, options.rule)

    # Labels are matched among all subjects, so that one left out is not mistaken for another with a like label.
    demographics = read_demographics(options.participants_tsv, input_dir, root, everyone)
    scores = read_scores(options, everyone, demographics.table) if options.predict else None
    tasks = {task: GroupNames(root, task) for task in in_order(entry.task for entry in survey.entries)}
    entries = {task: [entry for entry in survey.entries if entry.task == task] for task in tasks}
    cohorts = {task: list(find_cohorts(names, entries[task])) for task, names in tasks.items()}
    every = [cohort for found in cohorts.values() for cohort in found]
    check_networks(options, [cohort.nodes for cohort in every])
    check_features(options, every)
    remove_abandoned(root / "group")

    views: list[CohortView] = []
    runs = []
    for task, names in tasks.items():
        found = [analyse_cohort(cohort, demographics, scores, options) for cohort in cohorts[task]]
        survey.damaged += [error for cohort in cohorts[task] for error in cohort.damaged]
        write_benchmark(names, found, options)
        if scores is not None:
            write_predictions(names, found, options)
        runs += write_run_tables(names, entries[task], options.rule)
        views += found
    maps = write_group_maps(root, survey, options.rule)
    people = subject_rows(subjects, in_input, survey, demographics)
    about = {"Description": "Every subject of the input or the output.", "ExclusionRule": str(options.rule)}
    write_table(GroupNames(root).path("subjects"), people, about)

    settings = describe_benchmark(options)
    if scores is not None:
        settings |= describe_prediction(options)
    damaged = [f"{Path(error.path or '').name}: {error.cause}." for error in survey.damaged]
    report = write_group_report(root, people, runs, views, maps, settings, damaged)
    _summarise(people, views, survey)
    logger.info("The group report is %s", report)
    return DataError.exit_code if survey.damaged else 0


def _summarise(people: list[dict[str, object]], cohorts: list[CohortView], survey: Survey) -> None:
    for error in survey.damaged:
        logger.error("%s", error)
    if outdated := in_order(entry.run_name for entry in survey.entries if entry.outdated):
        logger.warning(
            "%d run(s), such as %s, were refused at their latest attempt, so their earlier results are left out. "
            "To bring them back, run the participant level again so that it succeeds.",
            *(len(outdated), outdated[0]),
        )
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
