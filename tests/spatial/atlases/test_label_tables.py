import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bidsapp.errors import DataError
from bidsapp.spatial.atlases.label_tables import read_labels, read_spheres
from bidsapp.spatial.atlases.parcellation import unique_names

reusing_the_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)


def names_in(tmp_path, content, present=(1, 2)):
    path = tmp_path / "names.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return {index: label.name for index, label in read_labels(path, present).items() if index}


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n1\tV1\n2\tV2\n",
        "name\tindex\nV2\t2\nV1\t1\n",
        "Index;Label\n1;V1\n2;V2\n",
        "label,name\n1,V1\n2,V2\n",
        "index name\n1 V1\n2 V2\n",
        "ROI Label,ROI Name,R,A,S\n1,V1,-2,4,0\n2,V2,8,1,1\n",
        "code\tname\n2\tV2\n1\tV1\n",
        "My atlas\n\nindex\tname\tcolor\n0\tBackground\t#000000\n1.0\tV1\t#ff0000\n2.0\tV2\t#00ff00\n",
        "#No. Label Name: R G B A\n0 Unknown 0 0 0 0\n\n1   V1  1 2 3 0\n2\tV2\t4\t5\t6\t0\n",
        "V1\n1 255 0 0 255\nV2\n2 0 255 0 255\n",
        "1 V1 2001\n2 V2 2002\n",
        "2,V2\n1,V1\n",
        "V1\nV2\n",
        "name\nV1\nV2\n",
        "Background\nV1\nV2",
        "index\tname\r\n1\tV1\r\n2\tV2\r\n".encode("utf-16"),
    ],
)
def test_usual_layouts(tmp_path, text):
    assert names_in(tmp_path, text) == {1: "V1", 2: "V2"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("index\tname\n1\ta\n1\tb\n", "index 1 is both"),
        ("index\tname\n1.5\ta\n", "line 2"),
        ("index\tname\n-1\ta\n", "line 2"),
        ("a\nb\nc\n", "3 names"),
        ("a\tb\nc\td\n", "index and name"),
    ],
)
def test_a_table_with_no_single_reading_is_refused(tmp_path, text, cause):
    with pytest.raises(DataError, match=cause):
        names_in(tmp_path, text)


word = st.text("abcXYZéß海_-+.()0123456789", min_size=1, max_size=8).map("p{}".format)
phrase = st.lists(word, min_size=1, max_size=3).map(" ".join)


@reusing_the_folder
@given(
    st.dictionaries(st.integers(1, 99_999), phrase, min_size=1, max_size=12),
    st.sampled_from(
        [
            ("index\tname", "{0}\t{1}"),
            ("name,index,colour", '"{1}",{0},red'),
            ("ID;Label", "{0};{1}"),
            ("", "{0}\t{1}"),
            ("", "{0} {1}"),
            ("# FreeSurfer", "{0}  {1}  12 0 255 0"),
            ("", "{1}\n{0} 12 0 255 255"),
        ]
    ),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_reads_back(tmp_path, names, layout, newline, encoding):
    header, row = layout
    text = "\n".join([header, *(row.format(*item) for item in names.items())]).lstrip("\n").replace("\n", newline)
    assert names_in(tmp_path, text.encode(encoding), sorted(names)) == names


pieces = ["index", "name", "label", "x", "y", "z", "radius", "1", "2", "0", "-1", "1e99", "nan", "inf", "a", "²", "n/a"]
soup = st.lists(st.sampled_from([*pieces, *'\t\t\n\n\n ,;"#|', "x\ty\tz\n", "index\tname\n"]), max_size=30).map("".join)


@reusing_the_folder
@given(st.one_of(st.binary(max_size=60), soup.map(str.encode)))
def test_any_bytes_give_a_table_or_a_message(tmp_path, content):
    path = tmp_path / "table.tsv"
    path.write_bytes(content)
    for read in (lambda: read_labels(path, [1, 2]), lambda: read_spheres(path).labels):
        try:
            assert all(type(index) is int and index >= 0 for index in read())
        except DataError as error:
            assert error.path == path and error.remedy


@given(st.lists(st.sampled_from(["a", "a_1", "a_2", "", "n/a", "parcel1", "Node", "b\tc", "b c"]), max_size=8))
def test_names_become_unique_and_those_that_were_stay(names):
    result = unique_names(names, range(1, len(names) + 1))
    assert len({*result, "Node", "", "n/a"}) == len(names) + 3
    assert all(new == old for old, new in zip(names, result, strict=True) if old[:1] == "a" and names.count(old) == 1)


def test_spheres_are_sorted_by_index_and_checked(tmp_path):
    path = tmp_path / "spheres.csv"
    path.write_text("ROI,X,Y,Z,Name,Radius\n7,1,2,3,b,4\n3,-1,0,0.5,a,6\n")
    spheres = read_spheres(path)
    assert {index: label.name for index, label in spheres.labels.items()} == {3: "a", 7: "b"}
    assert np.array_equal(spheres.spheres_mm, [[-1, 0, 0.5, 6], [1, 2, 3, 4]])
    for text in ("x,y,z\n1,2,n/a\n", "x,y,z,radius\n1,2,3,-1\n", "x,y,z,diameter\n1,2,3,8\n", "index,name\n1,a\n"):
        path.write_text(text)
        with pytest.raises(DataError):
            read_spheres(path)


millimetres = st.integers(-9999, 9999).map(lambda hundredths: hundredths / 100)


@reusing_the_folder
@given(
    st.dictionaries(
        st.integers(1, 999),
        st.tuples(phrase, millimetres, millimetres, millimetres, st.sampled_from([0.0, 4.5, 6.0])),
        min_size=1,
        max_size=6,
    ),
    st.permutations(range(6)),
    st.sampled_from([("\t", "."), (",", "."), (";", "."), (";", ","), ("\t", ",")]),
    st.sampled_from(["-", "\N{MINUS SIGN}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_of_spheres_reads_back(tmp_path, spheres, order, marks, minus, encoding):
    separator, decimal = marks
    rows = [["Index", "Name", "X", "Y", "Z", "Radius"]]
    for index, (name, *numbers) in spheres.items():
        rows.append([str(index), name, *(str(n).replace(".", decimal).replace("-", minus) for n in numbers)])
    path = tmp_path / "spheres.csv"
    path.write_text("\r\n".join(separator.join(row[n] for n in order) for row in rows), encoding)
    found = read_spheres(path)
    read = [(key, (label.name, *row)) for (key, label), row in zip(found.labels.items(), found.spheres_mm, strict=True)]
    assert read == sorted(spheres.items())


@pytest.mark.parametrize(
    ("headings", "radius"),
    [
        ("x,y,z,radius(mm)", 3),
        ("X (mm),Y (mm),Z (mm),Radius [mm]", 3),
        ("MNI X,MNI Y,MNI Z,radius in mm", 3),
        ("x.mni,y.mni,z.mni,radius.mm.", 3),
        ("x_mm,y_mm,z_mm,SphereRadius", 3),
        ("x,y,z,radius (cm)", 0.3),
    ],
)
def test_a_heading_may_carry_its_unit(tmp_path, headings, radius):
    (tmp_path / "a.csv").write_text(f"{headings},netName,weight\n1,2,4,{radius},Visual,7\n")
    spheres = read_spheres(tmp_path / "a.csv")
    assert spheres.spheres_mm.tolist() == [[1, 2, 4, 3]] and spheres.labels[1].network == "Visual"
    assert spheres.notes == ("These columns of a.csv are not used: weight.",) and spheres.way


@pytest.mark.parametrize("heading", ["radius (voxels)", "radius_vox", "diameter(mm)", "r [mm]", "inner radius"])
def test_a_length_that_may_not_be_the_radius_in_mm_is_refused(tmp_path, heading):
    (tmp_path / "a.csv").write_text(f"x,y,z,{heading}\n1,2,4,3\n")
    with pytest.raises(DataError) as raised:
        read_spheres(tmp_path / "a.csv")
    assert heading in raised.value.cause


def test_a_spreadsheets_row_of_totals_is_no_sphere(tmp_path):
    (tmp_path / "a.csv").write_text("name,x,y,z\na,1,2,4\nb,1,2,3\nTotal,2,4,7\n")
    with pytest.raises(DataError, match="summary"):
        read_spheres(tmp_path / "a.csv")
