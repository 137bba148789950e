"""Writing a simulated cohort in fMRIPrep's layout."""

from pathlib import Path

import numpy as np
from isal import igzip

from bidsapp.demo import signals
from bidsapp.demo.head import SPACE, build_head
from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid
from bidsapp.store.atomic import write_if_changed
from bidsapp.store.tables import json_bytes, read_json, rows_text

N_SUBJECTS = 24
TR_S = 2.0
_GENERATOR = {"Name": "boldwash demo", "Description": "A simulation in fMRIPrep's layout. Nobody was scanned."}


def is_simulated(folder: Path) -> bool:
    """Whether ``simulate_cohort`` made this folder."""
    try:
        return bool(read_json(folder / "dataset_description.json")["GeneratedBy"][0]["Name"] == _GENERATOR["Name"])
    except (DataError, LookupError, TypeError):
        return False


def simulate_cohort(folder: Path, n_subjects: int = N_SUBJECTS, *, n_repeated: int = 6, n_frames: int = 150) -> None:
    """Write ``sub-01`` and so on; the first ``n_repeated`` have a second run. Equal files are left untouched."""
    description = {
        "Name": "Simulated cohort of the boldwash demo",
        "BIDSVersion": "1.11.1",
        "DatasetType": "derivative",
        "GeneratedBy": [_GENERATOR],
    }
    write_if_changed(folder / "dataset_description.json", json_bytes(description))
    head = build_head()
    anatomy = {
        "desc-preproc_T1w": _nifti(head.t1w, head.fine_grid),
        "dseg": _nifti(head.dseg, head.fine_grid),
        "desc-brain_mask": _nifti((head.dseg > 0).astype(np.uint8), head.fine_grid),
    }
    mask = _nifti(head.mask.astype(np.uint8), head.grid)
    rng = np.random.default_rng(0)
    restlessness = rng.permutation(np.linspace(0, 1, n_subjects) ** 1.3)
    traits = rng.permutation(np.linspace(-1.7, 1.7, n_subjects))
    participants = []
    for index in range(n_subjects):
        subject = f"sub-{index + 1:02d}"
        age, score = int(rng.integers(20, 61)), round(100 + 15 * traits[index] + rng.normal(0, 3), 1)
        sex, diagnosis = "FM"[index % 2], ("control", "patient")[index // 2 % 2]
        participants.append({"participant_id": subject, "age": age, "sex": sex, "score": score, "diagnosis": diagnosis})
        for suffix, content in anatomy.items():
            write_if_changed(folder / subject / "anat" / f"{subject}_space-{SPACE}_{suffix}.nii.gz", content)
        loadings = signals.network_loadings(rng, head, traits[index], diagnosis == "patient")
        for run in (1, 2) if index < n_repeated else (1,):
            motion = signals.head_motion(rng, n_frames, restlessness[index])
            bold = signals.bold_signal(rng, head, loadings, motion)
            columns, sidecar = signals.confounds(head, bold, motion, TR_S)
            volumes = np.zeros((*head.grid.shape, n_frames), np.int16, order="F")
            volumes[head.mask] = bold.T
            table = np.column_stack(list(columns.values())).round(8).tolist()
            files = {
                f"space-{SPACE}_desc-preproc_bold.nii.gz": _nifti(volumes, head.grid),
                f"space-{SPACE}_desc-preproc_bold.json": json_bytes({"RepetitionTime": TR_S, "SkullStripped": True}),
                f"space-{SPACE}_desc-brain_mask.nii.gz": mask,
                "desc-confounds_timeseries.tsv": rows_text(
                    dict(zip(columns, row, strict=True)) for row in table
                ).encode(),
                "desc-confounds_timeseries.json": json_bytes(sidecar),
            }
            for suffix, content in files.items():
                write_if_changed(folder / subject / "func" / f"{subject}_task-rest_run-{run}_{suffix}", content)
    write_if_changed(folder / "participants.tsv", rows_text(participants).encode())
    meaning = {
        "score": {"Description": "Simulated: it rises with the coherence of the default network."},
        "diagnosis": {"Description": "Simulated: patients' limbic and salience networks are coupled."},
    }
    write_if_changed(folder / "participants.json", json_bytes(meaning))


def _nifti(values: np.ndarray, grid: Grid) -> bytes:
    import nibabel

    image = nibabel.Nifti1Image(values, grid.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((*grid.voxel_mm, TR_S)[: values.ndim])
    return bytes(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))
