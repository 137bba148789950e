"""The one table of output names. They are a contract: add to it, never change it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bidsapp.errors import UsageError

#: {S} source entities, {G} space entities, {A} those with the atlas, {R} the recipe. Other fields are given by name.
#: Beside each pattern stands what the manual says of the file.
OUTPUTS = {
    "confounds": ("{S}_desc-confounds_timeseries.tsv", "The confounds, a row for each input frame"),
    "design": ("{S}_desc-{R}_design.tsv", "The columns that were really fitted"),
    "design_picture": ("{S}_desc-{R}_design.png", "A picture of a task model's design"),
    "outliers": ("{S}_desc-{R}_outliers.tsv", "`censored`: 1 for a censored or dummy frame of the input"),
    "bold": (
        "{S}{hemi}{G}_desc-{R}_bold{ext}",
        "The cleaned image, under `--dense`. A smoothed copy has `+smoothed` after the recipe.",
    ),
    "qc": ("{S}{G}_desc-{R}_qc.tsv", "One row of quality measures"),
    "pictures": ("{S}{G}_desc-{R}_qc.npz", "The report's pictures; the layout is internal"),
    "frames": ("{S}{G}_stat-quality_desc-{R}_frames.tsv", "Traces, a row for each frame after the dummy frames"),
    "masks": (
        "{S}{G}_stat-{stat}_desc-{R}_masks.tsv",
        "Under `threshold_masks`: `fd_0.00` to `fd_0.50`, 1 for a frame that is kept at that FD limit. "
        "`stat-combined` also drops outliers of `spatial_sd`, and `stat-fd` does not.",
    ),
    "boldmap": (
        "{S}{hemi}{G}{seed}_stat-{stat}_desc-{R}_boldmap{ext}",
        "A map of ALFF, ReHo, tSNR or a seed; 0 where there is no value",
    ),
    "statmap": ("{S}{hemi}{G}{contrast}_stat-{stat}_desc-{R}_statmap{ext}", "A task model's map"),
    "coverage": ("{S}{A}_stat-coverage_bold.tsv", "`Node`, and `coverage`: each parcel's covered share, from 0 to 1"),
    "parcels": ("{S}{A}_dseg.tsv", "The table of parcels, where the atlas is the subject's own or was carried"),
    "timeseries": ("{S}{A}_stat-mean_desc-{R}_timeseries.tsv", "Frames x parcels, without dummy frames"),
    "ptseries": ("{S}{A}_stat-mean_desc-{R}_timeseries.ptseries.nii", "The same for Workbench"),
    "relmat": ("{S}{A}{condition}_stat-{stat}_desc-{R}_relmat.tsv", "A connectome: `Node`, then each parcel"),
    "pconn": ("{S}{A}_stat-{stat}_desc-{R}_boldmap.pconn.nii", "The same for Workbench"),
    "parcel_boldmap": ("{S}{A}{seed}_stat-{stat}_desc-{R}_boldmap.tsv", "A map's mean in each parcel"),
    "parcel_statmap": ("{S}{A}_stat-{stat}_desc-{R}_statmap.tsv", "A task model's estimates for each parcel"),
    "residuals": ("{S}{A}_stat-residual_desc-{R}_timeseries.tsv", "A task model's residuals in each parcel"),
    "residual_bold": ("{S}{hemi}{G}_stat-residual_desc-{R}_bold{ext}", "Its residual image"),
}
#: After the recipe's label, in the names of the smoothed copies.
SMOOTHED = "+smoothed"
SPACE_ENTITIES = ("space", "cohort", "res", "den")
_OPTIONAL_ENTITIES = ("hemi", "seed", "contrast", "condition")
_NOT_SOURCE = {*SPACE_ENTITIES, *_OPTIONAL_ENTITIES, "atlas", "stat", "desc"}


def as_label(text: str) -> str:
    """The letters, digits and plus signs of ``text``: all that a BIDS label may hold."""
    return re.sub(r"[^A-Za-z0-9+]", "", text)


def entities_text(entities: Mapping[str, str | None]) -> str:
    """``_key-value`` for each entity that has a value. Labels are checked here, so none can lead out of a folder."""
    for key, value in entities.items():
        if value is not None and (not value or as_label(value) != value or as_label(key) != key):
            raise UsageError(f"'{key}-{value}' cannot be part of a file name", "Use letters, digits and + only.")
    return "".join(f"_{key}-{value}" for key, value in entities.items() if value is not None)


def space_label(space: Mapping[str, str]) -> str | None:
    """The label after ``space-``. A cohort joins it (``MNIInfant+1``), as BIDS has no ``cohort-`` in subject files."""
    if "space" not in space:
        return None
    return "+".join(space[key] for key in ("space", "cohort") if key in space)


def sidecar(path: Path) -> Path:
    return path.with_name(path.name.partition(".")[0] + ".json")


def parse_entities(name: str) -> dict[str, str]:
    """The entities in the name of an output."""
    return dict(part.split("-", 1) for part in name.partition(".")[0].split("_") if "-" in part)


@dataclass(frozen=True)
class Names:
    """The paths of everything written for one run (or set of joined runs), space and recipe."""

    root: Path
    source: Mapping[str, str]
    space: Mapping[str, str] = field(default_factory=dict)
    recipe: str = ""

    @classmethod
    def of(cls, root: Path, path: Path) -> "Names":
        """The names that go with an output file."""
        found = parse_entities(path.name)
        source = {key: value for key, value in found.items() if key not in _NOT_SOURCE}
        return cls(root, source, {key: found[key] for key in SPACE_ENTITIES if key in found}, found.get("desc", ""))

    @property
    def run_name(self) -> str:
        return entities_text(self.source)[1:]

    @property
    def folder(self) -> Path:
        parents = [entities_text({key: self.source[key]})[1:] for key in ("sub", "ses") if key in self.source]
        return self.root.joinpath(*parents, "func")

    def path(
        self, kind: str, *, atlas: str | None = None, stat: str = "", ext: str = "", **entities: str | None
    ) -> Path:
        """The file of a ``kind`` in ``OUTPUTS``. ``entities`` are the optional ones, such as ``hemi``."""
        optional = {key: entities_text({key: entities.get(key)}) for key in _OPTIONAL_ENTITIES}
        name = OUTPUTS[kind][0].format(
            S=self.run_name,
            G=self.space_text(),
            A=self.space_text(atlas),
            R=as_label(self.recipe),
            stat=as_label(stat),
            ext=ext,
            **optional,
        )
        return self.folder / name

    def space_text(self, atlas: str | None = None) -> str:
        space = self.space
        return entities_text(
            {"space": space_label(space), "atlas": atlas, "res": space.get("res"), "den": space.get("den")}
        )


def subject_logs(root: Path, subject: str) -> Path:
    return root / "logs" / entities_text({"sub": subject})[1:]


def subject_report(root: Path, subject: str) -> Path:
    return root / f"{entities_text({'sub': subject})[1:]}.html"


def saved_recipe(root: Path, recipe: str) -> Path:
    return root / "code" / f"{entities_text({'desc': recipe})[1:]}_recipe.toml"


def saved_recipes(root: Path) -> dict[str, Path]:
    """By label."""
    return {parse_entities(path.name)["desc"]: path for path in sorted((root / "code").glob("desc-*_recipe.toml"))}


def atlas_description(root: Path, atlas: str) -> Path:
    return root / f"{entities_text({'atlas': atlas})[1:]}_description.json"


def atlas_file(
    root: Path, space: Mapping[str, str], atlas: str, ext: str, hemi: str | None = None, *, in_cohort: bool = False
) -> Path:
    """The copy of an atlas in a template's folder; with ``ext=".tsv"``, its table of parcels.

    A cohort's is in ``tpl-NAME+N/``, and ``in_cohort`` where BIDS has it: ``tpl-NAME/cohort-N/``.
    """
    labels = (space_label(space) or "native").split("+", int(in_cohort))
    template = entities_text(dict(zip(("tpl", "cohort"), labels, strict=False)))[1:]
    rest = entities_text({"hemi": hemi, "atlas": atlas, "res": space.get("res"), "den": space.get("den")})
    return root / template.replace("_", "/") / "anat" / f"{template}{rest}_dseg{ext}"
