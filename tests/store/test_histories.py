"""After any history of ordinary actions, a folder offers as current what a fresh one would get.

For a longer search: ``BOLDWASH_HISTORIES=200 pytest tests/store/test_histories.py``.
"""

import itertools
import os
import shutil
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from tests.store.study import MODEL, PLUGIN_STEP, RECIPE, Study, results, same

EXTRAS = (MODEL, ("--combine-runs",), ("--condition-connectomes",), ("--export", "mindy"), ("--dense",))
#: Each is a method of ``History``, which takes a number that decides its details.
HARMLESS = ("copy_input", "move_study", "switch_atlas", "switch_recipe", "ask_otherwise")
HARMFUL = (
    *("replace_run", "rename_run", "add_run", "delete_run", "correct_events"),
    *("edit_plugin", "redraw_atlas", "change_recipe", "delete_output"),
)
NUMBERS = st.integers(0, 999)


class History(RuleBasedStateMachine):
    """One subject's runs of a task. Each rule is some actions and then a call."""

    def __init__(self):
        super().__init__()
        self.base = Path(tempfile.mkdtemp())
        self.study = study = Study(self.base / "study")
        self.serial = itertools.count(3)
        self.runs = ["run-1", "run-2"]
        for seed, run in enumerate(self.runs):
            study.scan(f"sub-01_task-cards_{run}", seed)
        study.write("lab.toml", RECIPE + PLUGIN_STEP)
        study.write_plugin(0)
        self.atlases, self.recipes, self.extras, self.dummies = ["first", "second"], ["lab", "other"], EXTRAS, 0
        self.was_killed = False

    def teardown(self):
        shutil.rmtree(self.base)

    # The actions

    def copy_input(self, _):
        self.study.copy_input()

    def move_study(self, _):
        self.study.move()

    def switch_atlas(self, _):
        self.atlases.reverse()

    def switch_recipe(self, _):
        self.recipes.reverse()

    def ask_otherwise(self, number):
        self.extras = [extra for bit, extra in enumerate(EXTRAS) if number >> bit & 1]

    def replace_run(self, number):
        self.study.scan(f"sub-01_task-cards_{self.runs[number % len(self.runs)]}", next(self.serial))

    def rename_run(self, number):
        self.runs.append(f"run-{next(self.serial):03}")
        self.study.rename(f"{self.runs.pop(number % (len(self.runs) - 1))}_", f"{self.runs[-1]}_")

    def add_run(self, _):
        if len(self.runs) < 3:
            self.runs.append(f"run-{next(self.serial):03}")
            self.replace_run(-1)

    def delete_run(self, number):
        if len(self.runs) > 1:
            self.study.delete(f"sub-01_task-cards_{self.runs.pop(number % len(self.runs))}")

    def correct_events(self, _):
        self.study.write_events(4 + next(self.serial) / 4)

    def edit_plugin(self, _):
        self.study.write_plugin(next(self.serial) / 100)

    def redraw_atlas(self, _):
        self.study.draw_atlas(self.atlases[0], 30 + next(self.serial))

    def change_recipe(self, _):
        self.dummies += 1

    def delete_output(self, number):
        if names := list(results(self.study.out)):
            (self.study.out / names[number % len(names)]).unlink()

    # The calls

    def flags(self, extras):
        return "--plugin", "steps.py", "--dummy-scans", self.dummies, *itertools.chain(*extras)

    def call(self, status=0):
        """As a user would: with --overwrite only when told to."""
        flags, chosen = self.flags(self.extras), {"recipes": self.recipes[:1], "atlases": self.atlases[:1]}
        call = self.study.participant(*flags, **chosen, status=None)
        if "--overwrite" in call.warnings:
            call = self.study.participant(*flags, "--overwrite", **chosen, status=None)
        assert call.status in (0, status), call.printed
        return call

    def fresh(self):
        """All that could have been asked for under the settings of the moment."""
        held = {record.recipe for record in self.study.current()}
        recipes = [recipe for recipe in self.recipes if recipe in held or recipe == self.recipes[0]]
        return self.study.fresh(*self.flags(EXTRAS), recipes=recipes, atlases=self.atlases)

    @initialize()
    def start(self):
        self.latest = self.call()

    @rule(actions=st.lists(st.tuples(st.sampled_from(HARMFUL + HARMLESS), NUMBERS), min_size=1, max_size=3))
    def act(self, actions):
        for name, number in actions:
            getattr(self, name)(number)
        self.latest, self.was_killed = self.call(), False
        self.check(self.latest)

    @rule(action=st.sampled_from(HARMFUL), number=NUMBERS, renames=st.integers(0, 150))
    def act_and_be_killed(self, action, number, renames):
        """Whatever is offered afterwards is whole: as it was before the call, or as it should be after."""
        before, count = results(self.study.out), itertools.count()
        getattr(self, action)(number)
        with self.study.killed_at(lambda _: next(count) == renames):
            self.call(status=130)
        self.was_killed, found = True, results(self.study.out)
        new = [name for record in self.study.current() for name in record.files if found.get(name) != before.get(name)]
        fresh = self.fresh() if new else {}
        assert [name for name in new if not same(found.get(name), fresh.get(name)) and not self.is_left(name)] == []

    @precondition(lambda self: not self.was_killed)
    @rule(action=st.sampled_from(HARMLESS), number=NUMBERS)
    def act_harmlessly(self, action, number):
        before, times, warnings = results(self.study.out), self.study.times(), self.latest.warnings
        getattr(self, action)(number)
        self.latest = self.call()
        after = results(self.study.out)
        if action in ("copy_input", "move_study"):
            assert self.study.times() == times
        elif not self.left_runs():
            good = [name for name in before if Path(name).name not in warnings]
            assert [name for name in good if not same(before[name], after.get(name))] == []

    # The checks

    def left_runs(self):
        """Those that have left the input, and still have current results."""
        present = {f"sub-01_task-cards_{run}" for run in self.runs}
        return {run for record in self.study.current() for run in record.runs} - present

    def is_left(self, name):
        left = self.left_runs()
        return any(name in record.files and left & set(record.runs) for record in self.study.current())

    def check(self, call):
        found, fresh, current, left = results(self.study.out), self.fresh(), self.study.current(), self.left_runs()
        assert all(run in call.warnings for run in left), call.warnings
        excused = {name for record in current if left & set(record.runs) for name in record.files}
        offered = {name for record in current for name in record.files}
        unnamed = [name for name in found if Path(name).name not in call.warnings and name not in excused]
        assert [name for name in unnamed if name not in offered] == [], call.warnings
        assert [name for name in unnamed if not same(found[name], fresh.get(name))] == [], call.warnings
        asked = (f"_atlas-{self.atlases[0]}_", f"pearsoncorrelation_desc-{self.recipes[0]}_relmat.tsv")
        connectomes = {name for name in fresh if "_run-" in name and "condition" not in name}
        assert {name for name in connectomes if all(part in name for part in asked)} <= set(unnamed)


History.TestCase.settings = settings(
    max_examples=int(os.environ.get("BOLDWASH_HISTORIES", "3")),
    stateful_step_count=6,
    phases=[Phase.generate],  # shrinking would take hours, and a history is short enough to read
    suppress_health_check=list(HealthCheck),
)
TestHistory = History.TestCase
