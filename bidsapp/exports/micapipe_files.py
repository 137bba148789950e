"""micapipe's text files: their names, their order of columns and their numbers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.exports import entity_folders, export_folder
from bidsapp.store.atomic import atomic_file
from bidsapp.store.names import Names, entities_text, space_label

STRUCTURES = tuple(
    f"{name}_{side}"
    for side in ("LEFT", "RIGHT")
    for name in ("THALAMUS", "CAUDATE", "PUTAMEN", "PALLIDUM", "HIPPOCAMPUS", "AMYGDALA", "ACCUMBENS")
)
N_CEREBELLAR = 34


@dataclass(frozen=True)
class Files:
    """micapipe has one run in a session. Each further run therefore gets a whole tree of its own."""

    names: Names

    @property
    def space(self) -> str:
        space = self.names.space
        if space.get("space") == "fsLR" and space.get("den", "32k") in ("32k", "91k"):
            return "conte69-32k"
        return (space_label(space) or "native") + (f"-{space['den']}" if "den" in space else "")

    def surface(self, ending: str) -> Path:
        return self._path("surfaces", f"rsfmri_{ending}")

    def volumetric(self, ending: str) -> Path:
        return self._path("volumetric", f"space-rsfmri_{ending}")

    def of_atlas(self, label: str, what: str) -> Path:
        return self.surface(f"space-{self.space}_atlas-{parcellation_name(label)}_desc-{what}.txt")

    def _path(self, folder: str, ending: str) -> Path:
        source = self.names.source
        acquisition = entities_text({key: value for key, value in source.items() if key not in ("sub", "ses")})[1:]
        subject = entity_folders(source, "sub", "ses")
        top = export_folder(self.names.root, "micapipe", self.names.recipe) / acquisition
        return top / subject / "func" / folder / f"{'_'.join(subject.parts)}_{ending}"


def parcellation_name(label: str) -> str:
    """micapipe's own name for each of its atlases, such as ``schaefer-400``. Any other keeps its label."""
    if not label.lower().startswith("micapipe") or "+" in label:
        return label
    return re.sub(r"^(schaefer|vosdewael|glasser|aparc)(?=.)", r"\1-", label.lower().removeprefix("micapipe")) or label


def upper_connectome(series: np.ndarray) -> np.ndarray:
    """Pearson's r with 0 under the diagonal. A column with no signal has 0 throughout, the diagonal included."""
    centred = series - series.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    unit = np.divide(centred, lengths, out=np.zeros_like(centred), where=lengths > 0)
    return np.triu(unit.T @ unit)


def write_numbers(path: Path, rows: Iterable[np.ndarray], decimals: int = 6) -> Path:
    """Space-separated rows with no header. What is undefined is written as 0."""
    with atomic_file(path) as file:
        for row in rows:
            values = np.nan_to_num(np.atleast_1d(row)).tolist()
            file.write((f"%.{decimals}f " * len(values) % tuple(values))[:-1].encode() + b"\n")
    return path
