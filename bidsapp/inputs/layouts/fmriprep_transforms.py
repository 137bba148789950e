"""Which of a subject's ``from-X_to-Y`` files are one run's. Those of another run or anatomy never stand in."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.inputs.entities import BidsFile, RunKey, as_name, run_key
from bidsapp.inputs.transform_graph import ANY_TEMPLATE, SCANNER, Link, Transforms

_OF_TRANSFORM = ("from", "to", "mode")
#: A transform serves all echoes, and magnitude and phase.
_NOT_OF_RUN = (*_OF_TRANSFORM, "echo", "part")
_ANATOMICAL = ("T1w", "T2w")


def transforms_of(
    entities: Mapping[str, str],
    space: Mapping[str, str],
    anat: Sequence[BidsFile],
    func: Sequence[BidsFile],
    folder: Path,
) -> tuple[Transforms, str]:
    """The graph of a run whose volume lies in ``space`` and in ``folder``, and the name of the anatomy's space."""
    anat = _of_one_anatomy(anat, entities.get("ses"))
    # An affine to a template is only the start of a warp.
    of_anat = [file for file in filter(_is_link, anat) if file.extension == ".h5" or set(_ends(file)) == {*_ANATOMICAL}]
    key = run_key(entities, _NOT_OF_RUN)
    mine = [file for file in func if _is_transform(file) and _key(file) <= key]
    if any(_key(file) == key and {"boldref", "run"} & set(_ends(file)) for file in mine):
        mine = [file for file in mine if SCANNER not in _ends(file)]  # an older release has left them
    own = [file for file in mine if _key(file) == key]
    # From the release that says "run", "boldref" is a reference that several runs share.
    reference = "run" if any("run" in _ends(file) for file in own) else "boldref"
    named = {end for file in of_anat if file.extension == ".h5" for end in _ends(file)}
    named = named or {end for file in mine for end in _ends(file)} | {space.get("space", "")}
    anatomical = next((name for name in _ANATOMICAL if name in named), "T1w")
    shared_names = {"anat": anatomical}
    own_names = shared_names | dict.fromkeys((reference, "run", "func", "sbref", "orig", ""), SCANNER)

    found: dict[tuple[str, str], list[BidsFile]] = defaultdict(list)
    for file in (*filter(_is_link, mine), *of_anat):
        names = own_names if file in own else shared_names
        source, target = (names.get(end, end) for end in _ends(file))
        if file in own or SCANNER not in (source, target):
            found[source, target].append(file)
    links = []
    for (source, target), files in found.items():
        best, *rest = sorted(files, key=lambda file: (-len(_key(file)), file.extension != ".h5"))
        rivals = [file.path for file in rest if not _key(file) < _key(best) or file in of_anat]
        links.append(Link(source, target, best.path, rivals=tuple(rivals)))

    name = "+".join(space[part] for part in ("space", "cohort") if part in space)
    graph = Transforms(own_names.get(name, name), tuple(links))
    stem = as_name({part: label for part, label in entities.items() if part not in _NOT_OF_RUN})
    coregistration = folder / f"{stem}_from-{reference}_to-{anatomical}_mode-image_desc-coreg_xfm.txt"
    prefix = folder.parent / "anat" / f"sub-{entities['sub']}"
    if anat:
        prefix = anat[0].path.with_name(as_name({k: v for k, v in anat[0].source.items() if k not in _OF_TRANSFORM}))
    absent = [Link(ANY_TEMPLATE, anatomical, Path(f"{prefix}_from-{ANY_TEMPLATE}_to-{anatomical}_mode-image_xfm.h5"))]
    if graph.find(anatomical) is None:
        group = next((end for end in ("subject", "session", "boldref") if graph.find(end) is not None), None)
        if group:
            shared = as_name({k: entities[k] for k in ("sub", "ses")[: 1 + (group != "subject")] if k in entities})
            path = folder / f"{shared}_from-{group}_to-{anatomical}_mode-image_desc-coreg_xfm.txt"
            absent.append(Link(group, anatomical, path))
        elif graph.start == SCANNER:
            absent.append(Link(SCANNER, anatomical, coregistration))
        else:
            path = Path(f"{prefix}_from-{anatomical}_to-{graph.start}_mode-image_xfm.h5")
            absent.append(Link(anatomical, graph.start, path))
    return replace(graph, absent=tuple(absent)), anatomical


def _is_transform(file: BidsFile) -> bool:
    is_itk = file.suffix == "xfm" and file.extension in (".txt", ".h5")
    return is_itk and {"from", "to"} <= set(file.entities) and file.entities.get("mode", "image") == "image"


def _is_link(file: BidsFile) -> bool:
    """``orig`` is a raw image: one of several T1w scans, or each frame before it was realigned."""
    return _is_transform(file) and file.desc != "hmc" and not {"orig", "fsnative"} & set(_ends(file))


def _ends(file: BidsFile) -> list[str]:
    ends = [file.entities[side].replace(":cohort-", "+") for side in ("from", "to")]
    cohort = file.entities.get("cohort")
    return [f"{end}+{cohort}" if cohort and end not in _ANATOMICAL and "+" not in end else end for end in ends]


def _key(file: BidsFile) -> RunKey:
    return run_key(file.source, _NOT_OF_RUN)


def _of_one_anatomy(anat: Sequence[BidsFile], session: str | None) -> list[BidsFile]:
    """The session's, else the subject's, else the only session's. Two anatomies lie in two spaces, and never mix."""
    by_session: dict[str | None, list[BidsFile]] = defaultdict(list)
    for file in anat:
        if _is_link(file) or (file.suffix, file.desc, file.space) == ("T1w", "preproc", {}):
            by_session[file.entities.get("ses")].append(file)
    only = next(iter(by_session.values())) if len(by_session) == 1 else []
    return by_session.get(session) or by_session.get(None) or only
