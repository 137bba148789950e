"""Fail if files of a package import each other in a circle: python scripts/import_circles.py PACKAGE

Every import statement counts, also in an ``__init__.py``, within a function or under ``TYPE_CHECKING``.
"""

import sys

import grimp


def circles(package: str) -> list[tuple[str, ...]]:
    """The shortest circle through each import that lies on one, shortest first."""
    graph = grimp.build_graph(package, cache_dir=None)
    found: dict[frozenset[str], tuple[str, ...]] = {}
    for module in sorted(graph.modules):
        for imported in sorted(graph.find_modules_directly_imported_by(module) - {module}):
            if way_back := graph.find_shortest_chain(imported, module):
                found.setdefault(frozenset(way_back), (module, *way_back))
    return sorted(found.values(), key=len)


if __name__ == "__main__":
    lines = [f"Import circle: {' -> '.join(circle)}" for circle in circles(sys.argv[1])]
    sys.exit("\n".join(lines) or None)
