import logging
import pickle
from pathlib import Path

from bidsapp.participant.repeated_warnings import counting_repeats
from bidsapp.store import sweep

log = logging.getLogger("boldwash")


def from_worker(text, path="jobs.py"):
    log.handle(pickle.loads(pickle.dumps(log.makeRecord(log.name, logging.WARNING, path, 1, text, (), None))))


def test_a_warning_of_many_runs_is_counted_and_a_rare_one_is_kept(caplog):
    caplog.set_level(logging.INFO, log.name)
    with counting_repeats():
        for number in range(1, 21):
            from_worker(f"sub-{number}_task-a, gsr: sub-{number}_task-a_events.tsv has no trial_type.")
        for number in (1, 2):
            from_worker(f"sub-{number}_task-a, gsr: marked excluded.")
        assert len(caplog.messages) == 2
    _, _, counted, second = caplog.messages
    assert counted.startswith("20 times in all") and "sub-13_task-a and 7 more" in counted
    assert second == "sub-2_task-a, gsr: marked excluded."


def test_every_outdated_file_is_named(caplog):
    naming = [path for path in Path(sweep.__file__).parent.glob("*.py") if "Do not use" in path.read_text()]
    with counting_repeats():
        for number in range(20):
            from_worker(f"Do not use sub-{number}_task-a_desc-gsr_relmat.tsv.", str(naming[0]))
    assert len(caplog.messages) == 20
