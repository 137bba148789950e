"""Targets and small atlas files for the tests of atlases. Files are written and read with nibabel."""

import functools
import os
import warnings

import nibabel as nib
import numpy as np

from bidsapp.images.cifti import read_cifti_header
from bidsapp.images.geometry import Grid, Locations, Vertices
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.parcels import Target, parcels_on

MNI6, MNI2009 = "MNI152NLin6Asym", "MNI152NLin2009cAsym"
REAL_91K = "real/fmriprep/cifti-ds000005/sub-01/func/"
REAL_91K += "sub-01_task-mixedgamblestask_run-02_space-fsLR_den-91k_bold.dtseries.nii"
#: The 2 mm grids that fMRIPrep writes.
GRIDS = {
    MNI6: Grid((91, 109, 91), nib.affines.from_matvec(2.0 * np.eye(3), [-90, -126, -72])),
    MNI2009: Grid((97, 115, 97), nib.affines.from_matvec(2.0 * np.eye(3), [-96.5, -132.5, -78.5])),
}


def surface_target(space, mesh_size=None):
    mesh_size = mesh_size or {"fsLR": 32_492, "fsaverage5": 10_242}[space]
    parts = tuple(Vertices(name, mesh_size, np.arange(mesh_size)) for name in ("CORTEX_LEFT", "CORTEX_RIGHT"))
    return Target({"space": space}, Locations("gifti", parts))


@functools.cache
def volume_target(space, grid=None):
    grid = grid or GRIDS[space]
    return Target({"space": space}, Locations.in_mask(np.ones(grid.shape, bool), grid))


def cifti_target(path):
    return Target({"space": "fsLR", "den": "91k"}, read_cifti_header(path).locations)


def place(spec, *targets, cache=None, anatomy=None):
    return parcels_on(find_atlas(os.fspath(spec), cache), targets, anatomy)


def painted(parcels, target=0):
    """The index of each location's parcel, for parcels that do not overlap."""
    return np.rint(parcels.weights[target].T @ parcels.indices).astype(int)


def load_cifti(path):
    """The values and axes, straight from the XML: nibabel's loader refuses many real headers."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        header = nib.cifti2.parse_cifti2._Cifti2AsNiftiHeader.from_fileobj(file, check=False)
    cifti = next(extension.get_content() for extension in header.extensions if extension.get_code() == 32)
    rows, columns = cifti.get_axis(0), cifti.get_axis(1)
    values = np.fromfile(path, header.get_data_dtype(), offset=int(header["vox_offset"]))
    return values.reshape(len(columns), len(rows)).T, rows, columns


def dlabel_on_meshes(path):
    """The labels of all 64,984 vertices, and the names by label."""
    values, rows, columns = load_cifti(path)
    labels = np.zeros(64_984, int)
    on_surface = columns.surface_mask
    shift = 32_492 * (columns.name[on_surface] == "CIFTI_STRUCTURE_CORTEX_RIGHT")
    labels[columns.vertex[on_surface] + shift] = values[0, on_surface]
    return labels, {key: name for key, (name, _) in rows.label[0].items()}


def save_volume(path, values, affine=None):
    path.parent.mkdir(exist_ok=True)
    nib.Nifti1Image(np.asarray(values), np.eye(4) if affine is None else affine).to_filename(path)
    return path


def save_annot(path, keys, names):
    path.parent.mkdir(exist_ok=True)
    colours = np.array([[10 + n, 2 * n, 3, 0] for n in range(len(names))])
    nib.freesurfer.write_annot(path, np.array(keys), colours, names)
    return path


def save_label_gifti(path, keys, names, structure=None):
    table = nib.gifti.GiftiLabelTable()
    for key, name in names.items():
        table.labels.append(nib.gifti.GiftiLabel(key, 0, 0, 0, 1))
        table.labels[-1].label = name
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    array = nib.gifti.GiftiDataArray(np.array(keys, np.int32), "NIFTI_INTENT_LABEL")
    nib.GiftiImage(meta=meta, labeltable=table, darrays=[array]).to_filename(path)
    return path
