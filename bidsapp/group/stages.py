"""The order of work at the group level."""

import logging
from dataclasses import replace
from pathlib import Path

from bidsapp import cores
from bidsapp.errors import DataError, MissingInputError, NothingSelectedError
from bidsapp.execution.machine import usable_cores
from bidsapp.execution.resources import MOST_THREADS
from bidsapp.group.benchmark import analyse_cohort, describe_benchmark, write_benchmark
from bidsapp.group.cohort import find_cohorts
from bidsapp.group.design import read_traits
from bidsapp.group.files import GroupNames, write_table
from bidsapp.group.inference import Progress, Result, plan, run_tests
from bidsapp.group.inference_page import sections
from bidsapp.group.maps import write_group_maps
from bidsapp.group.measures import contrast_measures, edge_measures, local_measures
from bidsapp.group.options import Options
from bidsapp.group.page import CohortView, write_group_report
from bidsapp.group.prediction import (
    check_features,
    check_networks,
    describe_prediction,
    read_scores,
    write_predictions,
)
from bidsapp.group.record import recorded
from bidsapp.group.selection import (
    check_atlas_copies,
    check_participants,
    chosen_subjects,
    input_runs,
    keep_asked,
    output_filter,
)
from bidsapp.group.subjects import (
    add_verdicts,
    apply_rule,
    doubt_runs,
    read_demographics,
    subject_rows,
    write_run_tables,
)
from bidsapp.group.survey import Survey, in_order, survey_outputs
from bidsapp.inputs.entities import is_folder
from bidsapp.inputs.run import Selection
from bidsapp.store.doubts import some
from bidsapp.store.ledger import Ledger

logger = logging.getLogger("boldwash")


def run_group(
    input_dir: Path,
    output_dir: Path,
    selection: Selection,
    options: Options,
    progress: Progress = lambda share, name: None,
) -> int:
    """Write ``group/`` and ``group.html``. The exit status is not 0 if an output had to be passed over as damaged."""
    with cores.repeatable(min(options.threads or usable_cores(), MOST_THREADS)):
        return _run(Path(input_dir), Path(output_dir), selection, options, progress)


def _run(input_dir: Path, root: Path, selection: Selection, options: Options, progress: Progress) -> int:
    wanted = output_filter(selection)
    in_input = input_runs(input_dir, selection)
    in_output = Ledger(root, input_dir).subjects() if is_folder(root) else []
    if not in_output:
        raise MissingInputError("There are no participant outputs here", "Run the participant level first.", root)
    everyone = in_order([*in_input, *in_output])
    check_participants(everyone, selection)
    subjects = chosen_subjects(everyone, selection)
    survey = survey_outputs(input_dir, root, subjects, wanted)
    if not (survey.entries or survey.fits or survey.refused_models or survey.left_out):
        remedy = "Run the participant level first, and check the filters."
        raise NothingSelectedError("No participant output of boldwash matches the selection", remedy, root)
    add_verdicts(survey.entries, options.thresholds)
    keep_asked(survey, options)
    check_atlas_copies(survey, root)
    apply_rule(survey.entries, options.rule)
    doubts = [*_doubts(survey), *doubt_runs(survey.entries)]

    # Labels are matched among all subjects, so that one left out is not mistaken for another with a like label.
    demographics = read_demographics(options.participants_tsv, input_dir, root, everyone)
    scores = read_scores(options, everyone, demographics.table) if options.predict else None
    tasks = {task: GroupNames(root, task) for task in in_order(entry.task for entry in survey.entries)}
    entries = {task: [entry for entry in survey.entries if entry.task == task] for task in tasks}
    cohorts = {task: list(find_cohorts(names, entries[task])) for task, names in tasks.items()}
    every = [cohort for found in cohorts.values() for cohort in found]
    check_networks(options, [cohort.nodes for cohort in every])
    check_features(options, every)
    traits = read_traits(options, everyone, demographics) if options.test or options.harmonize else None
    local = list(local_measures(root, survey)) if options.test else []
    if traits:
        plan(traits, [*edge_measures(every), *local], strict=not survey.fits)  # so that a mistake shows at once
    with recorded(Ledger(root, input_dir), survey.taken, (selection, replace(options, threads=None, mem_mb=None))):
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
        tests: list[Result] = []
        if traits:
            contrasts = contrast_measures(maps, survey) if options.test else ()
            tests = run_tests(traits, [*edge_measures(every), *contrasts, *local], options, progress)
        people = subject_rows(subjects, in_input, survey, demographics)
        about = {"Description": "Every subject of the input or the output.", "ExclusionRule": str(options.rule)}
        write_table(GroupNames(root).path("subjects"), people, about)

        settings = describe_benchmark(options)
        if scores is not None:
            settings |= describe_prediction(options)
        damaged = [
            f"{Path(error.path).name}: {error.cause}." if error.path else f"{error.cause}." for error in survey.damaged
        ]
        report = write_group_report(
            root, people, runs, views, maps, settings, damaged, survey.left_out, doubts, sections(tests, options)
        )
    _summarise(people, views, survey, doubts)
    for test in tests:
        logger.info("%s in the %s: %s", test.term.text, test.measure.title, test.conclusion)
    logger.info("The group report is %s", report)
    return DataError.exit_code if survey.damaged else 0


def _doubts(survey: Survey) -> list[str]:
    """What is pooled on trust."""
    doubts = []
    if names := in_order(survey.without_input):
        subjects = in_order(name.partition("_")[0] for name in names)
        doubts.append(
            f"The results of {len(subjects)} subject(s) are pooled although some of their input is gone: "
            f"{some(names)}. "
            "If they are to be left out, choose the others with --participant-label."
        )
    if names := survey.partial_fits:
        doubts.append(
            f"{len(names)} task model(s) are pooled although they lack a run: {some(names, '; ')}. Fit them again."
        )
    if names := in_order(survey.unchecked):
        doubts.append(
            f"{len(names)} run(s) or task model(s) of format 1 are pooled without a check that their input "
            f"is unchanged: {some(names)}. Repeat their participant call once to have that checked."
        )
    return doubts


def _summarise(people: list[dict[str, object]], cohorts: list[CohortView], survey: Survey, doubts: list[str]) -> None:
    for error in survey.damaged:
        logger.error("%s", error)
    if survey.left_out:
        listed = some([f"{what} ({why})" for what, why in survey.left_out], "; ")
        text = (
            "%d result(s) are left out, which group.html lists. Running the participant level again may mend that: %s."
        )
        logger.warning(text, len(survey.left_out), listed)
    for doubt in doubts:
        logger.warning("%s", doubt)
    for status in ("missing", "failed", "excluded"):
        if labels := [str(row["participant_id"]) for row in people if row["status"] == status]:
            logger.warning("%d subject(s) %s: %s. See group/subjects.tsv.", len(labels), status, some(labels))
    for cohort in cohorts:
        for caution in cohort.cautions:
            logger.warning("%s: %s", cohort.title, caution)
        logger.info("%s: %s", cohort.title, cohort.conclusion)
        for recipe in cohort.recipes:
            for found in recipe.predictions:
                if "r" in found.row:
                    logger.info("  %s under %s, by %s: r = %.2f", found.score, recipe.name, found.model, found.row["r"])
