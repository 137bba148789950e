"""What a BOLD image says of itself before any of its data are read."""

from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.images.cifti import CiftiHeader, read_cifti_header
from bidsapp.images.geometry import Format, Grid
from bidsapp.images.gifti import GiftiHeader, read_gifti_header
from bidsapp.images.nifti import read_nifti_header
from bidsapp.images.volumes import volume_header


@dataclass(frozen=True)
class Header:
    n_frames: int
    #: Converted by the header's own units, and not judged; None where the header has no positive time step.
    tr_s: float | None
    #: The grid of a volume, or of a CIFTI file's voxels.
    grid: Grid | None
    #: Vertices in each whole mesh, left first.
    mesh_sizes: tuple[int, ...] = ()


def read_header(paths: tuple[Path, ...], format: Format) -> Header:
    """The header of one NIfTI or CIFTI file, or of the left and right GIFTI files together."""
    if format == "gifti":
        sides = gifti_headers(paths)
        return Header(sides[0].n_frames, sides[0].tr_s, None, tuple(side.n_vertices for side in sides))
    if format == "cifti":
        cifti = dtseries_header(paths[0])
        sizes = tuple(part.mesh_size for part in cifti.locations.parts if hasattr(part, "mesh_size"))
        return Header(cifti.n_rows, cifti.tr_s, cifti.locations.grid, sizes)
    nifti, grid, n_frames = volume_header(paths[0])
    return Header(n_frames, nifti.tr_s, grid)


def was_misread(path: Path) -> bool:
    """Whether release 0.1 guessed how the values of this BOLD image or mask are laid out."""
    try:
        if ".gii" in path.suffixes:
            return read_gifti_header(path).text_by_column
        header = read_nifti_header(path)
    except DataError:  # which is reported when the file is read
        return False
    return not (header.oriented or header.shape[:4] == (1, 1, 1, 1))  # CIFTI has neither


def dtseries_header(path: Path) -> CiftiHeader:
    header = read_cifti_header(path)
    if header.kind == "LABELS":
        raise DataError("this CIFTI file holds labels, not a time series", "Give a dtseries file.", path)
    if header.nifti.gzipped:
        raise DataError("this CIFTI file is gzipped, which the format forbids", "Unpack it with gunzip.", path)
    return header


def gifti_headers(paths: tuple[Path, ...]) -> list[GiftiHeader]:
    sides = [read_gifti_header(path) for path in paths]
    if sides[0].n_frames != sides[-1].n_frames:
        raise DataError(
            f"the left hemisphere has {sides[0].n_frames:,} frames and the right has {sides[-1].n_frames:,}",
            "Check that both files come from the same run, and are whole.",
            paths[-1],
        )
    return sides
