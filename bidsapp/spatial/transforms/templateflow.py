"""TemplateFlow's transforms between the two MNI templates, for subjects that were registered to one alone."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.inputs.run import Run
from bidsapp.inputs.transform_graph import Link, Transforms

MNI6, MNI2009 = "MNI152NLin6Asym", "MNI152NLin2009cAsym"
#: By the template of the atlases that it serves: a file's path within TemplateFlow, and its MD5.
FILES = {
    source: (Path(f"tpl-{target}", f"tpl-{target}_from-{source}_mode-image_xfm.h5"), md5)
    for source, target, md5 in (
        (MNI6, MNI2009, "1f9b29f2d5cb898cc97243fe92ee9304"),
        (MNI2009, MNI6, "b7130989291ddb85642e19940aaec4c1"),
    )
}


def places(source: str, cache: Path) -> list[Path]:
    """In the atlas cache, whose copy was verified, and in TemplateFlow's own folder."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "templateflow")  # noqa: PTH111
    return [
        Path(top, FILES[source][0]).absolute()
        for top in (cache / "templateflow", os.environ.get("TEMPLATEFLOW_HOME") or usual)
    ]


def with_templateflow(run: Run, cache: Path) -> Run:
    """The run with those of the two that are there. TemplateFlow keeps an empty file for each that it lacks."""
    links = [_link(source, path) for source in FILES for path in list(filter(_has_content, places(source, cache)))[:1]]
    transforms = replace(run.anatomy.transforms, between_templates=tuple(links))
    return replace(run, anatomy=replace(run.anatomy, transforms=transforms))


def no_chain(transforms: Transforms, spaces: list[str], error: DataError) -> DataError:
    """``error``, with the files that would lead from the run to one of ``spaces``, and how to get them."""
    both = [_link(source, FILES[source][0]) for source in FILES]
    chains = filter(None, (transforms.find(space, both) for space in spaces))
    fetchable = next((step.link.path.name for chain in chains for step in chain if step.link in both), None)
    # fMRIPrep always registers to MNI152NLin2009cAsym, so that is the file whose absence is news.
    lacking = [transforms.lacking(space) for space in sorted(spaces, key=MNI2009.__ne__)]
    names = [path.name for path in min(filter(None, lacking), key=len, default=[])]
    cause, remedies = error.cause, [error.remedy]
    if names:
        cause += f", and {' and '.join(names)} {'are' if names[1:] else 'is'} missing"
        remedies.insert(0, "Restore what is missing, or have preprocessing write it.")
    elif spaces and not fetchable:
        reached = dict.fromkeys(link.target for link in transforms.links if link.source == transforms.start)
        cause += f", and is registered only to {' and '.join(reached)}" * bool(reached)
    if fetchable:
        fetch = "run `boldwash --fetch-atlases transforms` where there is a network, with the same --atlas-cache"
        remedies.insert(0, f"TemplateFlow's {fetchable} would do: {fetch}.")
    return DataError(cause, " ".join(remedies), error.path)


def _link(source: str, path: Path) -> Link:
    return Link(source, MNI2009 if source == MNI6 else MNI6, path)


def _has_content(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return path.stat().st_size > 0
    return False
