"""The flags that choose, list and fetch atlases."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.errors import UsageError
from bidsapp.flag_values import LIST, fraction

if TYPE_CHECKING:
    from bidsapp.spatial.atlases.atlas import Atlas
    from bidsapp.spatial.atlases.catalogue import Part
    from bidsapp.spatial.atlases.datasets import Holding

log = logging.getLogger("boldwash")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("atlases").add_argument
    add(
        "--atlas",
        "--atlases",
        **LIST,
        metavar="NAME|FILE",
        help="atlases by name or file, with {subject} for each subject's own; A+B joins two (default: Schaefer200N7)",
    )
    add(
        "--datasets",
        "-d",
        "--derivatives",
        **LIST,
        metavar="NAME=PATH",
        help="folders that hold BIDS atlases, or the tables that a confound config names",
    )
    add(
        "--min-coverage",
        type=fraction,
        default=0.5,
        metavar="FRACTION",
        help="a parcel with less of it covered by signal is n/a (default: 0.5)",
    )
    add(
        "--atlas-cache",
        type=Path,
        metavar="DIR",
        help="where downloaded atlases are kept (default: $BOLDWASH_ATLAS_CACHE, or ~/.cache/boldwash/atlases)",
    )
    add("--list-atlases", action="store_true", help="list the atlases known by name, and exit")
    add("--fetch-atlases", nargs="*", metavar="NAME", help="download these atlases (all, if none is named), and exit")


def atlases(args: argparse.Namespace) -> tuple["Atlas", ...]:
    """The atlases asked for, each once."""
    from bidsapp.spatial.atlases.atlas import DEFAULT_ATLAS, find_atlas
    from bidsapp.spatial.atlases.datasets import held_part
    from bidsapp.spatial.atlases.parcellation import listed
    from bidsapp.spatial.atlases.supplied import part_in_dataset

    holdings = _holdings(args)

    def held(name: str) -> "Part | None":
        return held_part(holdings if args.atlas else [], name) or part_in_dataset(args.input_dir, name)

    found: dict[str, Atlas] = {}
    for spec in args.atlas or [DEFAULT_ATLAS]:
        atlas = find_atlas(spec, args.atlas_cache, held)
        paired = any(source.kind in ("annot", "gifti") for source in atlas.parts[0].sources[:1])
        if paired and any(other.fingerprint == atlas.fingerprint for other in found.values()):
            continue  # the other hemisphere, as a shell pattern gives it
        # Labels that differ only in letter case are one file on some disks.
        first = found.setdefault(atlas.label.lower(), atlas)
        if len({(each.fingerprint, *(part.pattern for part in each.parts)) for each in (first, atlas)}) > 1:
            raise UsageError(
                f"two atlases have the label '{atlas.label}', so their outputs would overwrite each other",
                "Begin a file's name with atlas-NAME_ to give it a label of its own.",
            )
    asked = {part.label for atlas in found.values() for part in atlas.parts if part.find}
    for name in dict.fromkeys(each.dataset for each in holdings):
        labels = [each.label for each in holdings if each.dataset == name]
        if asked.isdisjoint(labels):
            log.warning("No atlas of the dataset %s is used, as --atlas names none of them: %s.", name, listed(labels))
    return tuple(found.values())


def _holdings(args: argparse.Namespace) -> list["Holding"]:
    from bidsapp.inputs.named_folders import named_folders
    from bidsapp.spatial.atlases.datasets import holdings_in

    return holdings_in(named_folders(args.datasets))


def run_action(args: argparse.Namespace) -> bool:
    """Fetch or list atlases if asked to; say whether that was done."""
    if args.fetch_atlases is not None:
        from bidsapp.spatial.atlases.downloads import fetch_atlases

        fetch_atlases(args.fetch_atlases or args.atlas or [], args.atlas_cache, lambda line: print(line, flush=True))
    if args.list_atlases:
        print(_listing(args.atlas_cache) + _dataset_listing(args))
    return args.list_atlases or args.fetch_atlases is not None


def _dataset_listing(args: argparse.Namespace) -> str:
    from bidsapp.inputs.named_folders import named_folders

    holdings, lines = _holdings(args), []
    width = max((len(each.label) for each in holdings), default=0)
    for name, folder in named_folders(args.datasets).items():
        rows = [f"{each.label:<{width}}  {', '.join(each.spaces)}" for each in holdings if each.dataset == name]
        lines += ["", f"In the dataset {name} ({folder}), whose names come first:", *(rows or ["no atlas"])]
    return "".join(f"\n{line}" for line in lines)


def _listing(cache_dir: Path | None) -> str:
    from bidsapp.spatial.atlases.catalogue import cache_folder, catalogue_names, named_part

    rows = [("name", "parcels", "present", "needs --fetch-atlases")]
    for part in filter(None, (named_part(name, cache_dir) for name in catalogue_names())):
        spaces: dict[str, bool] = {}
        for source in part.sources:
            name = {"aseg": "own aseg", "native": "own annot"}.get(source.kind, str(source.space))
            spaces.setdefault(name, not source.missing)
        present, absent = (", ".join(name for name in spaces if spaces[name] == here) or "-" for here in (True, False))
        rows.append((part.label, str(part.n_parcels), present, absent))
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:<{widths[2]}}  {d}" for a, b, c, d in rows]
    legend = "fsLR is the 32k mesh, as CIFTI or GIFTI. 'own' is the subject's FreeSurfer output. A+B joins atlases."
    return "\n".join([*lines, "", legend, f"Downloads are kept in {cache_folder(cache_dir)}"])
