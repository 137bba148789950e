"""What a layout declares about itself, and how it reads one subject."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import ClassVar

from bidsapp.errors import UsageError
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.entities import list_folder
from bidsapp.inputs.run import Run, Selection
from bidsapp.inputs.sidecars import Sidecars


def func_folders(subject: Path) -> list[Path]:
    """Where a ``sub-*`` folder and its sessions may have runs."""
    if not subject.name.startswith("sub-"):
        return []
    sessions = [name for name in list_folder(subject) if re.fullmatch(r"ses-[^_.]+", name)]
    return [subject / session / "func" for session in ("", *sessions)]


class Reader(ABC):
    """The class stands for a layout, and an instance for one subject's folders. It opens no image."""

    title: ClassVar[str]
    #: Its subjects' folders, for a user who gave the wrong folder.
    looks_like: ClassVar[str]
    #: Whether a TR that no sidecar gives deserves a note.
    expects_sidecars: ClassVar[bool] = False
    #: The atlases of which its runs have labels of their own, so that they need no download.
    own_atlases: ClassVar[tuple[str, ...]] = ()
    #: Whether ``folder_names`` finds all of a subject's folders. If not, the dataset is listed.
    named_by_subject: ClassVar[bool] = True
    #: What the call asks for. The dataset sets it.
    selection = Selection()

    def __init__(self, root: Path, subject: str, folders: Sequence[Path] = ()) -> None:
        self.root, self.subject, self.folders = root, subject, folders

    @classmethod
    @abstractmethod
    def has_runs(cls, folder: Path) -> bool:
        """Whether this is the folder of a subject with runs in this layout."""

    @classmethod
    def is_subject_above(cls, folder: Path) -> bool:
        """``has_runs`` for a folder above a wrong input, which may be a home or a whole disk."""
        return cls.has_runs(folder)

    @abstractmethod
    def acquisitions(self) -> list[Acquisition]: ...

    @abstractmethod
    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        """The run with all its files, but with a TR and a length of 0."""

    def every_acquisition(self) -> list[Acquisition]:
        """Those too that the layout's own settings do not choose."""
        return self.acquisitions()

    def sidecars(self, acquisition: Acquisition, image: Image) -> Sidecars:
        return {}

    def check_header_tr(self, run: Run) -> None:  # noqa: B027 - most layouts have no reason to refuse
        """Refuse a run whose TR would come from a header that cannot be trusted."""

    def with_headers(self, run: Run) -> Run:
        """The run as the headers of its other images show it to be. This alone may open them."""
        return run

    def volume_space(self, named: Mapping[str, str], voxel_mm: float) -> Mapping[str, str]:
        """A volume's space entities, once its header has told the size of its voxels."""
        return named

    @staticmethod
    def folder_names(label: str) -> list[str]:
        """What a subject's folders may be called, so that they are found without listing the dataset."""
        return [f"sub-{label}", label]

    @staticmethod
    def subject_label(folder: Path) -> str:
        return folder.name.removeprefix("sub-")

    @staticmethod
    def variant_of(file_name: str) -> str:
        """``Run.variant`` of an image. Empty for the plain one, and for a name of another layout."""
        return ""

    @classmethod
    def checked(cls, selection: Selection, root: Path) -> Selection:
        """The selection in the layout's own terms."""
        if selection.hcp_variant:
            cause = f"--hcp-variant is for HCP's layout, and this folder has {cls.title}'s"
            raise UsageError(cause, "Leave it out.", root)
        return selection

    @classmethod
    def elsewhere(cls, selection: Selection, root: Path) -> Selection:
        """What this layout's part of ``Selection.own`` comes to in a dataset of another layout."""
        return selection

    @classmethod
    def why_no_runs(cls, folder: Path, remedy: str) -> tuple[str, str] | None:
        """A cause and a remedy, if the layout knows what this subject lacks. ``remedy`` names a dataset nearby."""
        return None
