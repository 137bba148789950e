"""What a page shows of each task model."""

from typing import Any


def task_sections(*_: Any) -> list[Any]:
    return []
