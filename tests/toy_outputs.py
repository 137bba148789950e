"""Running the command on the synthetic subject, and reading what it wrote with nothing of boldwash's."""

import json
import shutil

import nibabel
import numpy as np

from tests.meshes import bumpy_ball, save_surface

BALLS = {"L": bumpy_ball(centre_mm=(-60, 0, 0)), "R": bumpy_ball(centre_mm=(60, 0, 0))}


def hcp_with_surfaces(cases, folder):
    """One rest run, and a midthickness for its toy mesh."""
    shutil.copytree(cases / "hcp", folder, ignore=shutil.ignore_patterns("tfMRI*", "rfMRI_REST1_RL"))
    for side, mesh in BALLS.items():
        save_surface(
            folder / f"900001/MNINonLinear/fsaverage_LR32k/900001.{side}.midthickness.32k_fs_LR.surf.gii", mesh
        )
    return folder


def one(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def table(folder, pattern):
    """The numbers of a table, without its Node column."""
    header, *rows = (line.split("\t") for line in one(folder, pattern).read_text().replace("n/a", "nan").splitlines())
    return np.array([row[header[0] == "Node" :] for row in rows], float).squeeze()


def sidecar(folder, pattern):
    return json.loads(one(folder, f"{pattern}.json").read_text())


def image(folder, pattern):
    return nibabel.load(one(folder, pattern)).get_fdata().squeeze()


def kept_frames(folder):
    return np.genfromtxt(one(folder, "*_frames.tsv"), names=True, delimiter="\t")["kept"] == 1


def label_means(values, labels):
    """Frames x parcels, from frames x locations."""
    return np.stack([values[..., labels == label].mean(axis=-1) for label in np.unique(labels[labels > 0])], axis=-1)
