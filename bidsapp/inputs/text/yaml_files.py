"""YAML as plain data: tables, lists, text and null. No tag makes an object, and ``01`` or ``no`` stays as typed."""

from pathlib import Path
from typing import Any

import yaml

from bidsapp.errors import DataError
from bidsapp.limits import check_limit

_REMEDY = "YAML is indented with spaces, never tabs, and needs straight quotes around text that holds ': ' or ' #'."


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        """PyYAML would keep the last of two equal keys, and drop the first without a word."""
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def _as_text(loader: _Loader, node: yaml.ScalarNode) -> str:
    return str(loader.construct_scalar(node))


for _kind in ("bool", "int", "float", "timestamp", "binary", "value"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", _as_text)


def parse_yaml(text: str, origin: Path | str) -> Any:
    check_limit("characters of YAML", len(text), origin)
    try:
        n_aliases, depth = 0, 0
        for event in yaml.parse(text, _Loader):
            n_aliases += isinstance(event, yaml.AliasEvent)
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            check_limit("levels of YAML", depth, origin)
        check_limit("aliases in YAML", n_aliases, origin)  # each can multiply what is merged
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise DataError(f"Not valid YAML{line}: {error.problem}", _REMEDY, origin) from None
    except (yaml.YAMLError, ValueError, TypeError, OverflowError, RecursionError):
        raise DataError(
            "Not valid YAML: it holds a character or a structure that YAML forbids", _REMEDY, origin
        ) from None
