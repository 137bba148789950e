"""The group level: pooled QC, the recipe benchmark, tables for analysis and prediction, from participant outputs.

``--help`` reads its options, so its machinery is imported only when it is used.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.group.options import Options

if TYPE_CHECKING:
    from bidsapp.inputs.run import Selection

__all__ = ["Options", "run_group"]


def run_group(input_dir: Path, output_dir: Path, selection: "Selection", options: Options) -> int:
    """Write ``group/`` and ``group.html``. The exit status is not 0 if an output had to be passed over as damaged."""
    from bidsapp.group.stages import run_stages

    return run_stages(input_dir, output_dir, selection, options)
