"""The table of clusters beneath a z map, against planted blobs."""

import nibabel as nib
import numpy as np

from bidsapp.images.geometry import Grid
from bidsapp.tasks.clusters import cluster_table
from tests.browser import chromium, serious_violations, visit  # noqa: F401
from tests.tasks.studies import add_run
from tests.written import only

#: The first two axes are swapped, one runs backwards, and a voxel holds 24 cubic mm.
GRID = Grid((20, 20, 20), np.array([[0, -2.0, 0, 30], [3, 0, 0, -40], [0, 0, 4, -10], [0, 0, 0, 1]]))


def test_planted_clusters_are_listed_by_size():
    z = np.full(GRID.shape, 3.0, np.float32)
    z[:3, :3, :3], z[0, 2, 1] = 4, 5.5
    z[3:7, :4, :4], z[5, 1, 3], z[3, 3, 0] = -4, -7, -6  # It touches the first.
    z[range(8, 20), range(8, 20), 19] = 9  # These share edges, but no face.
    z[10, 0, 0] = np.nan
    found = cluster_table(z, GRID, two_sided=True)
    assert (found["count"], len(found["rows"])) == (14, 10)
    assert found["rows"][:3] == [
        {"peak_z": -7, "xyz_mm": [28, -25, 2], "size_mm3": 64 * 24, "voxels": 64},
        {"peak_z": 5.5, "xyz_mm": [26, -40, -6], "size_mm3": 27 * 24, "voxels": 27},
        {"peak_z": 9, "xyz_mm": [14, -16, 66], "size_mm3": 24, "voxels": 1},
    ]
    assert cluster_table(z, GRID, two_sided=False)["rows"][0] == found["rows"][1]
    assert cluster_table(z / 3, GRID, two_sided=True)["rows"] == []
    z = np.random.default_rng(0).uniform(4, 6, GRID.shape)
    z[5, 1, 3] = 7
    whole = {"peak_z": 7, "xyz_mm": [28, -25, 2], "size_mm3": 8000 * 24, "voxels": 8000}
    assert cluster_table(z, GRID, two_sided=True)["rows"] == [whole]


def test_a_page_drawn_from_stored_maps_lists_the_slice_that_responds(study, visit):  # noqa: F811
    add_run(study.root)
    model = study.file("model.toml", 'hrf = "doublegamma"\n[contrasts]\nhalt = "stop"\neither = ["go", "stop"]')
    study("--glm", model, "--recipe", "none", "--extra-regressors", "trans_x", "--dense")
    (study.out / "sub-01.html").unlink()
    study("--reports-only")
    page = visit(study.out / "sub-01.html")
    page.locator("#task-0").scroll_into_view_if_needed()
    page.wait_for_selector(".clusters")
    either, halt = page.locator(".clusters").all_inner_texts()
    z = nib.load(only(study.out, "*contrast-halt_stat-z_*.nii.gz")).get_fdata().squeeze()
    x, y, _ = np.unravel_index(z.argmin(), z.shape)
    assert halt.split()[-6:] == [f"{z.min():.2f}", str(3 * x), str(3 * y), "3", "16", str(16 * 27)]
    assert "|z| > 3.1" in halt
    assert "not corrected for multiple comparisons" in halt
    assert "of z > 3.1" in either
    assert either.split()[-2] == "32"
    assert serious_violations(page) == []
