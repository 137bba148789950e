"""The flags of the group level."""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.errors import UsageError
from bidsapp.flag_values import LIST, amount, checked, distinct, share, whole
from bidsapp.group.options import FEATURES, MODELS, Options
from bidsapp.group.statistics.exclusion import RULES
from bidsapp.quality.flags import thresholds

if TYPE_CHECKING:
    from bidsapp.group.formula import Formula

_LEAVE_ONE_OUT = ("family", "loo", "lofo")
#: Flags that mean nothing without one of some others.
_NEEDS = {
    ("predict",): ("predict_model", "predict_from", "deconfound", "folds", "networks", "without_networks"),
    ("test",): ("test_term", "blocks", "nbs_threshold"),
    ("predict", "test"): ("family", "permutations"),
    ("predict", "test", "harmonize"): ("phenotype",),
}
_PURPOSES = {"predict": "prediction", "test": "tests", "harmonize": "ComBat"}
_count = whole(0, 100_000)


def _folds(text: str) -> str:
    if text.lower() not in _LEAVE_ONE_OUT and not (text.isdecimal() and int(text) >= 2):
        raise argparse.ArgumentTypeError(f"'{text}' is neither 'family' nor a whole number of 2 or more")
    return text.lower()


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("group level").add_argument
    add("--exclusion", choices=RULES, default="none", help="leave out runs by this rule (default: only report them)")
    add("--exclude-mean-fd", type=amount, metavar="MM", help="leave out runs whose mean FD is over this")
    add("--exclude-max-fd", type=amount, metavar="MM", help="... with any FD over this")
    add("--exclude-high-fd-share", type=share, metavar="SHARE", help="... with more frames over 0.2 mm than this")
    add("--exclude-minutes", type=amount, metavar="MIN", help="... with fewer minutes left than this")
    add("--participants-tsv", type=Path, metavar="FILE", help="age, sex, site (default: INPUT/participants.tsv)")
    add(
        "--bootstraps",
        type=_count,
        default=Options.bootstraps,
        metavar="N",
        help=f"resamples (default: {Options.bootstraps})",
    )
    add(
        "--modularity-repeats",
        type=_count,
        default=Options.modularity_repeats,
        metavar="N",
        help=f"Louvain runs a subject; 0 skips modularity (default: {Options.modularity_repeats})",
    )
    add("--no-tangent", action="store_true", help="skip tangent-space connectivity")
    add("--phenotype", type=Path, metavar="FILE", help="a table of scores, a row per subject")
    add("--predict", **LIST, metavar="COLUMN", help="predict these scores from connectivity")
    add(
        "--predict-model",
        **LIST,
        type=str.lower,
        choices=MODELS,
        help="elnet (the default) is an elastic net, nearly ridge, tuned in 3 inner folds; finn fits lines to the "
        "sums of the rising edges, the falling ones, both, and their difference",
    )
    add(
        "--predict-from",
        type=str.lower,
        choices=FEATURES,
        help="the edges: Fisher z of r over a subject's runs as if joined (the default), or the mean of the runs' "
        "Ledoit-Wolf matrices",
    )
    add(
        "--deconfound",
        **LIST,
        metavar="COLUMN",
        help="regress these out of the score in each fold: columns, mean_fd, age^2, 'sex*age'; words, sites and "
        "'C(name)' are categories",
    )
    add("--family", metavar="COLUMN", help="subjects who share this value stay in one fold")
    add("--folds", type=_folds, metavar="N|family", help="N grouped folds, or leave one family out (default: 10)")
    add("--networks", **LIST, metavar="NAME", help="predict from the edges among these networks only")
    add("--without-networks", **LIST, metavar="NAME", help="predict without the edges that touch these networks")
    add("--permutations", type=_count, metavar="N", help="shuffles (default: 5000 in a test, none in a prediction)")
    add("--test", metavar="FORMULA", help='test each edge by a linear model, as in "~ diagnosis + age + site"')
    add("--test-term", **LIST, metavar="TERM", help="the terms to test, each given the others (default: the first)")
    add("--blocks", metavar="COLUMN", help="subjects who share this value are shuffled together (default: --family)")
    add(
        "--nbs-threshold",
        type=checked(float, lambda p: 0 < p <= 0.5, "not a p value above 0 and up to 0.5, such as 0.001"),
        metavar="P",
        help=f"the two-sided p at which an edge enters a component (default: {Options.nbs_threshold})",
    )
    add("--harmonize", metavar="COLUMN", help="remove the effects of these sites or scanners by ComBat")


def _formula(args: argparse.Namespace) -> "Formula | None":
    from bidsapp.group.formula import MOTION, SESSION, folded, parse_formula

    formula = None if args.test is None else parse_formula(args.test, distinct(args.test_term))
    if args.harmonize is None:
        return formula
    if folded(args.harmonize) in (MOTION, SESSION, ""):
        raise UsageError(f"--harmonize cannot take '{args.harmonize}'", "Name the column of sites or scanners.")
    if formula and any(term.columns == [folded(args.harmonize)] for term in formula.tested):
        remedy = "Test another term with --test-term, or leave out --harmonize."
        raise UsageError(f"{args.harmonize} cannot be tested, as --harmonize removes its effect", remedy)
    return formula


def options(args: argparse.Namespace) -> Options:
    for needed, names in _NEEDS.items():
        for name in names:
            if getattr(args, name) and all(getattr(args, flag) is None for flag in needed):
                cause = f"--{name.replace('_', '-')} is for {' or '.join(_PURPOSES[flag] for flag in needed)}"
                raise UsageError(cause, f"Add --{' or --'.join(needed)}.")
    limits = {
        "mean_fd": args.exclude_mean_fd,
        "max_fd": args.exclude_max_fd,
        "share_high_fd": args.exclude_high_fd_share,
        "minutes_kept": args.exclude_minutes,
    }
    rule = dataclasses.replace(RULES[args.exclusion], **{key: at for key, at in limits.items() if at is not None})
    return Options(
        recipes=distinct(args.recipe),
        atlases=distinct(args.atlas),
        rule=rule,
        thresholds=thresholds(args),
        participants_tsv=args.participants_tsv,
        bootstraps=args.bootstraps,
        modularity_repeats=args.modularity_repeats,
        tangent=not args.no_tangent,
        phenotype=args.phenotype,
        predict=distinct(args.predict),
        models=distinct(args.predict_model) or Options.models,
        features=args.predict_from or Options.features,
        deconfound=distinct(args.deconfound),
        family=args.family,
        folds=None if args.folds in _LEAVE_ONE_OUT else int(args.folds or Options.folds or 0),
        networks=distinct(args.networks),
        without_networks=distinct(args.without_networks),
        permutations=args.permutations or 0,
        test=_formula(args),
        blocks=args.blocks or args.family,
        test_permutations=Options.test_permutations if args.permutations is None else args.permutations,
        nbs_threshold=args.nbs_threshold or Options.nbs_threshold,
        harmonize=args.harmonize,
        seed=args.random_seed,
        threads=args.nprocs,
        mem_mb=args.mem_mb,
    )
