"""A few small subjects, and what a run on one machine makes of them."""

import hashlib
import sys

COMMAND = (sys.executable, "-m", "bidsapp")
#: A folder name that would break or hijack a script that did not quote it.
AWKWARD = 'it\'s 100%j $(touch hijacked); "é" #1'


def make_cohort(cases, folder):
    """The arguments after INPUT, OUTPUT and the level."""
    folder.mkdir(parents=True)
    for label in ("900001", "900002", "900003"):
        (folder / label).symlink_to(cases / "hcp" / "900001")
    return ["--task-id", "rest", "--recipe", "scrubgsr", "36P", "--atlas", cases / "toy.dlabel.nii", "--dense"]


def contents(root, *, group=True):
    """A digest of each file, but for those that quote the command line or are the batch system's."""
    files = {path.relative_to(root): path for path in root.rglob("*") if path.is_file()}
    digests = {}
    for name, path in files.items():
        if name.parts[:2] == ("logs", "jobs") or (not group and "group" in (name.parts[0][:5], *name.parts[1:2])):
            continue
        quotes_command = name.name == "command.txt" or name.match("sub-*.html")
        digests[str(name)] = "" if quotes_command else hashlib.sha256(path.read_bytes()).hexdigest()
    assert sum(name.endswith("_relmat.tsv") for name in digests) >= 12
    return digests
