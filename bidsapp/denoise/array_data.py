"""A plain array and a table of confounds, standing in for a run's files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import Context, RunData
from bidsapp.denoise.scan.image import Image
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.images.series import Series
from bidsapp.inputs.confounds import Confounds
from bidsapp.inputs.run import Bold, Run


class _ArraySeries(Series):
    def __init__(self, values: np.ndarray) -> None:
        self._values, self.n_frames = values, len(values)
        self.locations = Locations("gifti", (Vertices("OTHER", values.shape[1], np.arange(values.shape[1])),))

    def read(self, columns: slice) -> np.ndarray:
        return self._values[:, columns].astype(np.float32)


class ArrayData(RunData):
    """Frames x n, treated as the surface data of a rest run that has no volume."""

    def __init__(
        self, values: np.ndarray, tr_s: float, confounds: Mapping[str, np.ndarray], recipe: Recipe, context: Context
    ) -> None:
        for name, column in confounds.items():
            if column.shape != (len(values),):
                raise DataError(
                    f"confound '{name}' has shape {column.shape}, and the data have {len(values)} frames",
                    "Give one value for each frame; frames are the rows of the data.",
                )
        bold = Bold("gifti", (Path("data"),), {})
        run = Run({"sub": "array", "task": "rest"}, Path(), bold, tr_s, len(values), confounds=Path("confounds"))
        super().__init__(run, [recipe], context)
        self._images[bold.paths] = Image(_ArraySeries(values))
        self.table = Confounds(Path("confounds"), dict(confounds))
