"""Running the command and Octave, for the tests of exports."""

import subprocess

from bidsapp.cli import main
from tests.written import table


def participant(*arguments):
    source, output, *flags = map(str, arguments)
    return main([source, output, "participant", "--nprocs", "1", *flags])


def octave(program, folder, script):
    """Run a script whose asserts must hold, and return the words that it prints."""
    done = subprocess.run([program, "--no-gui", "--norc", "--eval", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def matrix(path):
    return table(path).to_numpy(float)


def exported(output):
    """The bytes of every exported file."""
    top = output / "sourcedata"
    return {path.relative_to(top): path.read_bytes() for path in top.rglob("*") if path.is_file()}
