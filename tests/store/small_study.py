"""A small study, and calls that make every kind of product from it.

The folders in tests/data/formats/every-product-1.tar.xz know these inputs by size and time, so nothing here may change.
"""

import gzip
import os
import shutil
import struct
import zlib

import nibabel as nib
import numpy as np

from tests.subject import CASES, DLABEL, DSEG, STEM

N_FRAMES = 48
TIME_NS = 1_700_000_000 * 10**9
EVENTS = "onset\tduration\ttrial_type\n1\t7\twin\n9\t7\tloss\n17\t6\twin\n24\t6\tloss\n"
FILES = {
    "lab.toml": """tables.physio = "physio.tsv"
censor = { fd = 5, min_frames = 40 }
[[step]]
do = "regress"
regressors = ["trend", "global", "physio"]
""",
    "plugged.toml": '[[step]]\ndo = "plugin"\nfunction = "squash"\n',
    "evoked.toml": '[[step]]\ndo = "regress"\nregressors = ["trend", "events"]\n',
    "plain.toml": '[[step]]\ndo = "regress"\nregressors = ["trend"]\n',
    "steps.py": "def squash(data, context):\n    return data.clip(max=data.mean(axis=0) + 1 * data.std(axis=0))\n",
    "physio.tsv": "pulse\n" + "".join(f"{frame * 7 % 11}\n" for frame in range(N_FRAMES)),
    "cards.toml": """tasks = ["cards"]
noise = "ols"
conditions = ["win", { name = "lost", events = ["loss"] }]
contrasts = { reward = "win - lost" }
""",
    "fmriprep/task-cards_events.tsv": EVENTS,
}
_TOY = "--atlas toy.dlabel.nii"
#: Each has the input folder first, and lacks the output folder and the level.
CALLS = {
    "rest": f"fmriprep --task-id rest --file-format cifti --recipe lab.toml {_TOY} other.dlabel.nii --combine-runs"
    " --exact-time 20",
    "maps": f"fmriprep --task-id cards --participant-label 02 --recipe plugged.toml --plugin steps.py {_TOY} --dense"
    " --connectivity fisherz --maps alff tsnr --seed-map L_toy01",
    "volume": "fmriprep --task-id rest --participant-label 02 --file-format nifti --recipe plain.toml"
    " --atlas toy_dseg.nii.gz",
    "string": f"fmriprep --task-id cards --recipe none {_TOY} --event-string win:boynton|loss:boynton",
    "model": f"fmriprep --task-id cards --participant-label 01 --recipe plain.toml {_TOY} --glm cards.toml --dense"
    " --glm-residuals",
    "evoked": f"fmriprep --task-id cards --participant-label 01 --recipe evoked.toml {_TOY} --condition-connectomes",
    "dcan": f"hcp --task-id rest --recipe dcan {_TOY} --export dcan xml",
    "mindy": f"hcp --recipe mindy {_TOY} --export mindy",
    "micapipe": f"hcp --task-id gambling --recipe micapipe {_TOY} --export micapipe --smoothing 0",
}
GROUP = "fmriprep --bootstraps 0 --modularity-repeats 1"


def words(call, level="participant"):
    """For a command that is run in the study's folder."""
    source, *flags = call.split()
    return [source, f"out/{source}", level, "--nprocs", "1", *flags]


def make_study(folder):
    for name, text in FILES.items():
        _write(folder / name, text.encode())
    for path in (DLABEL, DSEG, CASES / "toy_dseg.tsv"):
        shutil.copyfile(path, folder / path.name)
    atlas = nib.load(DLABEL)
    nib.Cifti2Image(np.roll(atlas.get_fdata(), 3), atlas.header).to_filename(folder / "other.dlabel.nii")

    for path in (CASES / "hcp").rglob("*.*"):
        if "GAMBLING_RL" not in str(path):
            _write(folder / path.relative_to(CASES), shortened(path, 0, 60))
    shutil.copyfile(CASES / "fmriprep/dataset_description.json", folder / "fmriprep/dataset_description.json")
    runs = [f"sub-01_task-rest_run-{run}" for run in (1, 2, 3, 4)]
    runs += ["sub-02_task-rest", "sub-01_task-cards_run-1", "sub-01_task-cards_run-2", "sub-02_task-cards"]
    for number, run in enumerate(runs):
        for path in CASES.glob("fmriprep/sub-*/func/*"):
            if "MNI" not in path.name or run == "sub-02_task-rest":
                content = shortened(path, 30 * number, N_FRAMES)
                if path.suffix == ".tsv" and "run-3" in run:  # it moves so much that it is excluded
                    content = _jolted(content)
                elif path.suffix == ".tsv" and "run-4" in run:  # a row is missing, so it is refused
                    content = shortened(path, 0, N_FRAMES - 1)
                _write(folder / "fmriprep" / run[:6] / "func" / path.name.replace(STEM, run), content)
    for path in folder.rglob("*.*"):
        os.utime(path, ns=(TIME_NS, TIME_NS))
    return folder


def _write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def shortened(path, start, count):
    """Bytes are cut and not compressed, so that no library's version has a say in a file's size."""
    content = path.read_bytes()
    if path.suffix == ".tsv" or path.name.startswith("Movement"):
        lines, header = content.splitlines(keepends=True), int(path.suffix == ".tsv")
        return b"".join(lines[:header] + lines[header + start :][:count])
    if path.name.endswith(".dtseries.nii"):
        image = nib.load(path)
        offset, (n_frames, _), values = image.dataobj.offset, image.shape, image.dataobj.get_unscaled()
        points = b'Points="%d"' % n_frames
        head = content[:offset].replace(points, (b'Points="%d"' % count).ljust(len(points)))
        return head[:56] + count.to_bytes(8, "little") + head[64:] + values[start:][:count].tobytes("F")
    if path.name.endswith(".nii.gz") and (image := nib.load(path)).ndim == 4:
        head = gzip.decompress(content)[: image.dataobj.offset]
        values = image.dataobj.get_unscaled()[..., start : start + count]
        return _stored_gzip(head[:48] + count.to_bytes(2, "little") + head[50:] + values.tobytes("F"))
    return content


def _stored_gzip(content):
    blocks = [content[start : start + 2**15] for start in range(0, len(content), 2**15)]
    framed = (struct.pack("<BHH", 0, len(block), len(block) ^ 0xFFFF) + block for block in blocks)
    ending = struct.pack("<BHHII", 1, 0, 0xFFFF, zlib.crc32(content), len(content))
    return b"".join([b"\x1f\x8b\x08" + bytes(7), *framed, ending])


def _jolted(content):
    header, *rows = (line.split(b"\t") for line in content.splitlines())
    for row in rows[2:24:2]:
        row[header.index(b"trans_x")] = row[header.index(b"framewise_displacement")] = b"9"
    return b"".join(b"\t".join(row) + b"\n" for row in (header, *rows))
