"""What the name of a user's atlas file tells: its kind, label and space, and which files beside it belong to it."""

import re
from pathlib import Path

from bidsapp.errors import DataError, MissingInputError, UsageError
from bidsapp.spatial.atlases.parcellation import Kind

TABLE_EXTENSIONS = (".tsv", ".csv", ".txt", ".lut", ".ctab")
_KINDS: dict[str, Kind] = {
    ".dlabel.nii": "cifti",
    ".dscalar.nii": "cifti",
    ".nii": "nifti",
    ".gii": "gifti",
    ".annot": "annot",
    ".tsv": "spheres",
    ".csv": "spheres",
    ".txt": "spheres",
}
_SIDES = (("lh", "rh"), ("L", "R"), ("LH", "RH"), ("left", "right"), ("Left", "Right"))
_TABLE_WORDS = {"label", "labels", "lut", "lookup", "info", "names", "dseg", "probseg"}
FIELD = re.compile(r"\{\w+\}")
_OTHER_ENTITY = re.compile(r"(sub|ses|task|acq|dir|run|space|cohort|res|den|hemi|atlas|seg|desc)-")
_SPACE_HINTS = {
    "MNI152NLin6Asym": r"MNI152NLin6(?!Sym)|FSL_?MNI",
    "MNI152NLin2009cAsym": r"2009c_?Asym|asym_09c",
    "fsLR": r"fs_?LR|conte69",
}


def file_kind(path: Path) -> Kind | None:
    name = path.name.lower().removesuffix(".gz")
    return next((kind for ending, kind in _KINDS.items() if name.endswith(ending)), None)


def file_label(path: Path) -> str:
    """The ``atlas-`` entity, or else the name up to its first dot or underscore; letters and digits only."""
    text = _entity(path, "atlas") or re.split(r"[._]", path.name)[0]
    label = re.sub(r"[^A-Za-z0-9+]", "", text)
    if not label.strip("+"):
        raise UsageError("this name gives no label for outputs", "Begin the name with atlas-NAME_.", path)
    return label


def pattern_label(path: Path) -> str:
    """Of a name with fields: an entity that names the atlas, or else the first word that tells more than its kind."""
    name = re.sub(rf"((sub|ses|task|run)-)?{FIELD.pattern}", "", _stem(path.name)).replace("_", ".")
    named = [_entity(Path(name), key) for key in ("atlas", "seg", "desc")]
    plain = {*_TABLE_WORDS, "sub", "ses", "atlas", *(side.lower() for pair in _SIDES for side in pair)}
    words = [word for word in name.split(".") if word.lower() not in plain and not _OTHER_ENTITY.match(word)]
    labels = (re.sub(r"[^A-Za-z0-9+]", "", text or "").strip("+") for text in (*named, *words))
    return next(filter(None, labels), "individual")


def declared_space(path: Path) -> str | None:
    """The space in a file's name, as an entity or as the authors of common atlases spell it."""
    entity = _entity(path, "space") or _entity(path, "tpl")
    for space, hint in _SPACE_HINTS.items():
        if re.search(hint, entity or path.name, re.IGNORECASE):
            return space
    if entity and (cohort := _entity(path, "cohort")):
        return f"{entity}+{cohort}"
    spelled = re.search(r"MNI152NLin(6|2009[abc])(Sym|Asym)|fsaverage\d?", path.name)
    return entity or (spelled[0] if spelled else None)


def hemisphere_pair(path: Path, other: Path | None = None) -> tuple[Path, Path]:
    """The left and the right file, given either, or both in any order."""
    for left, right in _SIDES:
        side = re.compile(rf"(?<![A-Za-z0-9])({left}|{right})(?![A-Za-z0-9])")
        if found := side.search(path.name):
            is_left = found[1] == left
            if other is None:
                other = path.with_name(side.sub(right if is_left else left, path.name, count=1))
                if not other.exists():
                    cause = f"the other hemisphere of {path.name} does not exist"
                    raise MissingInputError(cause, "Put both files in one folder, or give LEFT,RIGHT.", other)
            elif (second := side.search(other.name)) and second[1] == found[1]:
                raise DataError(f"this and {other.name} are of the same hemisphere", "Give LEFT,RIGHT.", path)
            return (path, other) if is_left else (other, path)
    if other is None:
        raise DataError(
            "the name does not say which hemisphere this is",
            "Name the pair with hemi-L and hemi-R, or lh and rh, or give both as LEFT,RIGHT.",
            path,
        )
    return path, other


def table_beside(path: Path) -> Path | None:
    """The table of names in an image's folder: the one of the same name, or else the nearest more general one."""
    stem = _stem(path.name)
    words = set(stem.split("_"))
    try:
        tables = sorted(other for other in path.parent.iterdir() if other.suffix.lower() in TABLE_EXTENSIONS)
    except OSError:  # a folder that may be entered but not listed
        tables = [table for ending in TABLE_EXTENSIONS if (table := path.with_name(stem + ending)).exists()]
    ranked = []
    for table in tables:
        own = set(_stem(table.name).split("_"))
        telling = {word for word in own if word.lower() not in _TABLE_WORDS}
        # A bare dseg.tsv serves every segmentation in its folder, by BIDS inheritance.
        if (telling and telling <= words) or own <= words:
            ranked.append(((own != words, -len(telling), TABLE_EXTENSIONS.index(table.suffix.lower())), table))
    return min(ranked)[1] if ranked else None


def _stem(name: str) -> str:
    return re.sub(r"(\.(dlabel|dscalar|label|nii|gii|gz|annot|tsv|csv|txt|lut|ctab))+$", "", name, flags=re.IGNORECASE)


def _entity(path: Path, key: str) -> str | None:
    found = re.search(rf"(?:^|[_.]){key}-([^_.]+)", path.name)
    return found[1] if found else None
