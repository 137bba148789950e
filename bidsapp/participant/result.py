"""A cleaned run as it is handed to those who write from it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.store.names import Names

if TYPE_CHECKING:
    from bidsapp.participant.settings import Settings


@dataclass(frozen=True, eq=False)
class Result:
    names: Names
    cleaned: Cleaning
    parcels: list[Parcels]
    #: By atlas label: frames after the dummy frames x parcels. Empty for a run that was excluded and not cleaned.
    means: dict[str, np.ndarray]
    #: What every sidecar of this run and recipe starts from.
    metadata: dict[str, Any]
    settings: "Settings"
