"""Complete a run that was paired by names alone with what its headers and sidecars say."""

from dataclasses import replace

from bidsapp.errors import DataError
from bidsapp.images.header import Header, read_header
from bidsapp.images.volumes import check_orientations
from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.packages import unzipped
from bidsapp.inputs.run import Bold, Run
from bidsapp.inputs.sidecars import Sidecars, merged
from bidsapp.inputs.timing import choose_tr, delay_time, differ, is_plausible, start_time

_MESHES = {10_242: {"space": "fsaverage5"}, 40_962: {"space": "fsaverage6"}, 32_492: {"space": "fsLR", "den": "91k"}}


def with_headers(run: Run, reader: Reader, sidecars: Sidecars, flag_tr_s: float | None) -> Run:
    bold, path, metadata = run.bold, run.bold.paths[0], merged(sidecars)
    from_header = metadata.get("RepetitionTime") is None and flag_tr_s is None
    if from_header and not bold.resampling:
        reader.check_header_tr(run)
    header = read_header(bold.paths, bold.format)
    if header.n_frames < 2:
        raise DataError("The image has a single frame, so it is not a time series", "Check the file.", path)
    if bold.mask is not None:
        _check_mask(bold, read_header((bold.grid_file,), "nifti") if bold.resampling else header)

    run = reader.with_headers(run)

    header_tr_s = header.tr_s
    notes: list[str] = []
    checks_tr = reader.selection.checks_tr and metadata.get("RepetitionTime") is None
    if (from_header or checks_tr) and run.volume not in (None, bold):
        header_tr_s, notes = _compare_with_volume(run, header_tr_s)
    # Settings give a TR to the millisecond.
    if checks_tr and flag_tr_s and header_tr_s and is_plausible(header_tr_s) and abs(header_tr_s - flag_tr_s) > 6e-4:
        cause = f"The recipe's settings have a tr of {flag_tr_s:g} s, but the header has {header_tr_s:g} s"
        raise DataError(cause, "Correct them or, if the header is wrong, give the true TR with --tr.", path)
    tr_s, disagreements = choose_tr(metadata, header_tr_s, flag_tr_s, path)
    if from_header and reader.expects_sidecars:
        doubt = ", which is also what programs write when they do not know it. Check it" if tr_s == 1 else ""
        notes.append(f"No sidecar gives the TR, so the header's {tr_s:g} s was used{doubt}; --tr sets another.")

    if bold.format == "cifti" and not bold.space and header.mesh_sizes:
        bold = replace(bold, space=_MESHES.get(header.mesh_sizes[0], {}))
    elif bold.format == "nifti" and header.grid is not None:
        bold = replace(bold, space=reader.volume_space(bold.space, float(header.grid.voxel_mm.mean())))
    return replace(
        run,
        bold=bold,
        volume=bold if run.volume == run.bold else run.volume,
        tr_s=tr_s,
        n_frames=header.n_frames,
        start_time_s=start_time(metadata, tr_s, path),
        delay_time_s=delay_time(metadata, tr_s, path),
        notes=(*run.notes, *notes, *disagreements),
        sidecars=tuple(sidecars),
    )


def _check_mask(bold: Bold, header: Header) -> None:
    assert bold.mask is not None
    mask = read_header((bold.mask,), "nifti")
    if header.grid:
        check_orientations(mask.grid, header.grid, bold.mask)
    # A subject's own mask, which ciftify runs borrow, is resampled; a run's own must already fit.
    is_own = unzipped(bold.mask).parent == unzipped(bold.grid_file).parent
    if is_own and mask.grid and header.grid and not mask.grid.has_voxels_of(header.grid):
        sizes = [" x ".join(map(str, grid.shape)) for grid in (mask.grid, header.grid)]
        raise DataError(
            f"The mask's voxel grid ({sizes[0]}) differs from the image's ({sizes[1]}) in size or position",
            "Use the mask that was written with this image.",
            bold.mask,
        )


def _compare_with_volume(run: Run, tr_s: float | None) -> tuple[float | None, list[str]]:
    """A surface file's TR is often unset or left at 1 s, while the volume that it came from has the true one."""
    assert run.volume is not None
    try:
        volume_tr_s = read_header(run.volume.paths, "nifti").tr_s
    except DataError:
        return tr_s, []
    if volume_tr_s is None or not is_plausible(volume_tr_s) or (tr_s and not differ(tr_s, volume_tr_s)):
        return tr_s, []
    if tr_s is None or tr_s == 1 or not is_plausible(tr_s):
        found = "none" if tr_s is None else f"{tr_s:g} s"
        return volume_tr_s, [f"The TR of {volume_tr_s:g} s in the volume's header was used; this image's has {found}."]
    if volume_tr_s == 1:
        return tr_s, []
    cause = f"The header has a TR of {tr_s:g} s, but that of {run.volume.paths[0].name} has {volume_tr_s:g} s"
    raise DataError(cause, "Give the true TR with --tr.", run.bold.paths[0])
