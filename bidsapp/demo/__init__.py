"""``boldwash --demo DIR``: simulate a cohort, and say which commands process it."""

import logging
import shlex
from pathlib import Path

from bidsapp.errors import CannotCreateError

RECIPES = ("none", "simple", "scrubgsr")
_INPUT, _OUTPUT = "simulated", "output"


def demo_commands(folder: Path) -> list[list[str]]:
    """Simulate the cohort in ``folder``, and return the arguments of the participant and group commands."""
    from bidsapp.demo.simulate import N_SUBJECTS, is_simulated, simulate_cohort

    source, output = folder / _INPUT, folder / _OUTPUT
    if not is_simulated(source):
        for path in (source, output):
            if _is_taken(path):
                raise CannotCreateError(
                    "is in the way, and was not made by the demo", "Give --demo a new or empty folder.", path
                )
    logging.getLogger("boldwash").info(
        "Simulating %d subjects in %s. The data are simulated, with planted networks, a motion artefact "
        "and a difference between patients and controls.",
        N_SUBJECTS,
        source,
    )
    simulate_cohort(source)
    folders = [str(source.absolute()), str(output.absolute())]
    prediction = ["--phenotype", str(source.absolute() / "participants.tsv"), "--predict", "score"]
    prediction += ["--predict-model", "finn", "--permutations", "99"]
    return [
        [*folders, "participant", "--recipe", *RECIPES],
        [*folders, "group", "--bootstraps", "250", *prediction, "--test", "~ diagnosis + age + sex"],
    ]


def closing_message(folder: Path) -> str:
    output = folder.absolute() / _OUTPUT
    again = shlex.join(["boldwash", str(output.with_name(_INPUT)), str(output), "participant", "--recipe", "acompcor"])
    return (
        "The demo is done. All of its data are simulated.\n"
        f"To add a recipe:        {again}\n"
        f"One subject's report:   {output / 'sub-01.html'}\n"
        f"The recipes compared:   {output / 'group.html'}"
    )


def _is_taken(path: Path) -> bool:
    try:
        # A demo that was killed during its first write leaves one hidden temporary file.
        return any(not (entry.name.startswith(".") and entry.suffix == ".part") for entry in path.iterdir())
    except FileNotFoundError:
        return False
    except OSError as error:
        raise CannotCreateError(
            f"cannot be used ({error.strerror})", "Give --demo a new or empty folder.", path
        ) from None
