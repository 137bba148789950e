"""Other tools' settings stand for flags as well as for a recipe. Here those flags join the typed ones."""

import argparse
from collections.abc import Sequence

from bidsapp.cli.parser import build_parser, flags_in, parse_words, with_files
from bidsapp.errors import UsageError
from bidsapp.inputs.named_folders import named_folders
from bidsapp.recipes.foreign.implied_flags import implied_flags
from bidsapp.recipes.foreign.registry import is_foreign
from bidsapp.recipes.foreign.translation import words_of


def take_implied_flags(args: argparse.Namespace, words: Sequence[str]) -> None:
    """Set them in ``args``, and list them in ``args.implied``. The group level needs only the recipes' labels."""
    args.implied = {}
    specs = [args.show_recipe] if args.show_recipe else args.recipe or []
    if not any(map(is_foreign, specs)):
        return
    datasets = named_folders(args.datasets)
    if args.analysis_level == "group" and not args.show_recipe:
        from bidsapp.recipes.loading import load_translated

        args.recipe = [load_translated(spec, datasets)[0].label if is_foreign(spec) else spec for spec in specs]
        return
    parser = build_parser()
    actions = parser._option_string_actions
    typed = {action.dest for action, _ in flags_in(parser, with_files(parser, words)[1])}
    args.implied = implied_flags(specs, datasets, lambda flag: actions[flag].dest in typed)
    for flag, implied in args.implied.items():
        try:
            value = getattr(parse_words(parser, words_of(flag, implied.values)), actions[flag].dest)
        except UsageError as error:
            raise UsageError(error.cause, f"Correct the setting, or type {flag}.", implied.origin) from None
        setattr(args, actions[flag].dest, value)
