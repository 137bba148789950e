import ast
from xml.etree import ElementTree

from tests.exports.running import participant

FINN = [
    ["VoxelNormalization", 1, ["zscore"]],
    ["Detrending", 2, ["poly", 3, "WMCSF"]],
    ["TissueRegression", 3, ["WMCSF", "GM"]],
    ["MotionRegression", 4, ["R dR"]],
    ["TemporalFiltering", 5, ["Gaussian", 1]],
    ["Detrending", 6, ["poly", 3, "GM"]],
    ["GlobalSignalRegression", 7, ["GS"]],
]


def operations(output, recipe):
    path = min((output / "sourcedata" / "xml" / recipe / "sub-900001").glob("*.xml"))
    root = ElementTree.parse(path).getroot()
    assert root.findtext("input/inFile").endswith("rfMRI_REST1_LR_Atlas.dtseries.nii")
    return [
        [one.get("name"), int(one.findtext("order")), ast.literal_eval(one.findtext("flavor"))]
        for one in root.iterfind("steps/operation")
    ]


def test_recipes_come_back_as_rsdenoise_lists_them(cases, tmp_path):
    recipes = "--recipe", "finn", "satterthwaite", "siegel", "none"
    flags = "--atlas", cases / "toy.dlabel.nii", "--export", "xml", "--task-id", "rest"
    assert participant(cases / "hcp", tmp_path, *recipes, *flags) == 0
    assert operations(tmp_path, "finn") == FINN
    assert operations(tmp_path, "none") == []
    satterthwaite, siegel = operations(tmp_path, "satterthwaite"), operations(tmp_path, "siegel")
    assert satterthwaite == [
        ["Scrubbing", 1, ["RMS", 0.25]],
        ["VoxelNormalization", 2, ["demean"]],
        ["Detrending", 3, ["poly", 2, "wholebrain"]],
        ["TemporalFiltering", 4, ["Butter", 0.01, 0.08]],
        ["MotionRegression", 5, ["R dR R^2 dR^2"]],
        ["TissueRegression", 5, ["WMCSF+dt+sq", "wholebrain"]],
        ["GlobalSignalRegression", 5, ["GS+dt+sq"]],
    ]
    assert siegel[0] == ["Scrubbing", 1, ["FD+DVARS", 0.25, 5]]
    assert [flavour for _, order, flavour in siegel if order == 4] == [
        ["CompCor", 5, "WMCSF", "wholebrain"],
        ["GM", "wholebrain"],
        ["GS"],
        ["censoring"],
    ]
    assert siegel[-1] == ["TemporalFiltering", 5, ["Butter", 0.009, 0.08]]
