import subprocess

import nibabel
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bidsapp.cores import repeatable
from bidsapp.errors import DataError
from bidsapp.images.geometry import Vertices
from bidsapp.spatial.mesh import Mesh, geodesic_patches
from bidsapp.spatial.mesh_files import find_mesh
from tests.meshes import bumpy_ball, save_surface


def geodesic_neighbourhoods(mesh, radius_mm, **options):
    """The patches as one matrix, vertices x vertices."""
    patches = list(geodesic_patches(mesh, radius_mm, **options))
    rows = [
        sparse.csr_array((values.data, targets[values.indices], values.indptr), shape=(len(sources), len(mesh)))
        for sources, targets, values in patches
    ]
    return sparse.vstack(rows, format="csr")[np.argsort(np.concatenate([patch.sources for patch in patches]))]


def test_a_path_crosses_a_folded_pair_of_triangles_as_if_flat():
    folded = Mesh(np.array([[0, 0, 0], [2, 0, 0], [1, 3, 0], [1, 0, 4.0]]), np.array([[0, 1, 2], [1, 0, 3]]))
    assert geodesic_neighbourhoods(folded, 10)[2, 3] == pytest.approx(7)
    assert folded.areas_mm2 == pytest.approx([7 / 3, 7 / 3, 1, 4 / 3])


def test_a_line_that_misses_the_shared_edge_is_no_path():
    dart = Mesh(np.array([[0, 0, 0], [1, 0, 0], [4, 4, 0], [4, -4, 0.0]]), np.array([[0, 1, 2], [1, 0, 3]]))
    assert geodesic_neighbourhoods(dart, 20)[2, 3] == pytest.approx(10)


def test_distances_across_patches_equal_workbench(tool, tmp_path):
    mesh = bumpy_ball(1500)
    distances = geodesic_neighbourhoods(mesh, 8)
    surface, result = save_surface(tmp_path / "ball.surf.gii", mesh), tmp_path / "distance.func.gii"
    for vertex in (0, 700, 1234):
        subprocess.run([tool("wb_command"), "-surface-geodesic-distance", surface, str(vertex), result], check=True)
        expected, row = nibabel.load(result).agg_data(), distances[[vertex]]
        assert sorted(row.indices) == np.flatnonzero(expected <= 8).tolist()
        np.testing.assert_allclose(row.data, expected[row.indices], atol=1e-4)


def flat_grid(side):
    """Many paths are equally long here, and many end exactly at a whole radius."""
    corner = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + np.array([0, 1, side]), corner + np.array([1, side + 1, side])])
    return Mesh(np.indices((side, side, 1)).reshape(3, -1).T.astype(float), triangles)


def fan(n_spokes):
    rim, angle = np.arange(n_spokes), np.arange(n_spokes) * 2 * np.pi / n_spokes
    points = np.vstack([3 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]), [0, 0, 1], [50, 0, 0]])
    return Mesh(points, np.column_stack([rim, np.roll(rim, 1), np.full(n_spokes, n_spokes)]))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("mesh", [bumpy_ball(601), flat_grid(19), fan(4), fan(40)], ids=["ball", "grid", "4", "40"])
def test_distances_are_dijkstra_s_to_the_last_digit(mesh, threads):
    expected = dijkstra(mesh.graph, limit=5)
    with repeatable(threads):
        found = geodesic_neighbourhoods(mesh, 5).tocoo()
    distances = np.full(expected.shape, np.inf, np.float32)
    distances[found.row, found.col] = found.data
    assert np.array_equal(distances, expected.astype(np.float32))


def test_a_small_radius_keeps_the_vertex_alone_or_with_its_ring():
    mesh = bumpy_ball()
    assert geodesic_neighbourhoods(mesh, 0.01).indices.tolist() == list(range(len(mesh)))
    rings = geodesic_neighbourhoods(mesh, 0.01, at_least_neighbours=True)
    for vertex in range(len(mesh)):
        assert set(rings[[vertex]].indices) == set(mesh.triangles[(mesh.triangles == vertex).any(axis=1)].ravel())


def test_a_template_stands_in_for_a_missing_surface():
    mesh, which = find_mesh(Vertices("CORTEX_LEFT", 10242, np.arange(5)), {}, "smoothing", "")
    assert len(mesh) == 10242
    assert "template" in which


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "not a readable GIFTI surface"),
        (lambda path: nibabel.GiftiImage().to_filename(path), "not a readable GIFTI surface"),
        (lambda path: save_surface(path, bumpy_ball(100)), "has 100 vertices"),
        (lambda path: save_surface(path, Mesh(np.zeros((162, 3)), np.array([[0, 1, 162]]))), "invalid"),
        (lambda path: save_surface(path, Mesh(np.full((162, 3), np.nan), np.array([[0, 1, 2]]))), "invalid"),
    ],
)
def test_a_bad_surface_is_refused_by_name(tmp_path, spoil, message):
    path = save_surface(tmp_path / "L.surf.gii", bumpy_ball())
    spoil(path)
    with pytest.raises(DataError, match=message) as refusal:
        find_mesh(Vertices("CORTEX_LEFT", 162, np.arange(162)), {"CORTEX_LEFT": path}, "smoothing", "do without")
    assert refusal.value.path == path


def test_some_sources_get_the_rows_that_they_have_among_all():
    mesh, among = bumpy_ball(700), np.arange(0, 700, 2)
    some, every = geodesic_neighbourhoods(mesh, 5, among=among), geodesic_neighbourhoods(mesh, 5)
    assert np.array_equal(some.toarray(), every[among].toarray())
