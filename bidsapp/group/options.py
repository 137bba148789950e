"""What the group level is asked to do."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.group.statistics.exclusion import Rule
from bidsapp.quality.verdict import Thresholds

if TYPE_CHECKING:
    from bidsapp.group.formula import Formula

MODELS = ("finn", "elnet")
#: What a prediction can be made from: the definition in the papers of Dubois et al. 2018, and that in their later code.
FEATURES = {
    "fisherz": "Fisher z of the Pearson correlation over a subject's runs, standardised and joined",
    "ledoitwolf": "Ledoit-Wolf correlation, averaged over a subject's runs",
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Empty ``recipes`` or ``atlases`` means all that the output folder holds."""

    recipes: tuple[str, ...] = ()
    atlases: tuple[str, ...] = ()
    #: Runs that break it are left out of every analysis.
    rule: Rule = field(default_factory=Rule)
    #: Where a run fails.
    thresholds: Thresholds = field(default_factory=Thresholds)
    participants_tsv: Path | None = None
    bootstraps: int = 1000
    modularity_repeats: int = 5
    tangent: bool = True
    phenotype: Path | None = None
    predict: tuple[str, ...] = ()
    models: tuple[str, ...] = ("elnet",)
    features: str = "fisherz"
    deconfound: tuple[str, ...] = ()
    family: str | None = None
    #: None leaves one family out at a time.
    folds: int | None = 10
    networks: tuple[str, ...] = ()
    without_networks: tuple[str, ...] = ()
    permutations: int = 0
    test: "Formula | None" = None
    #: The column of related subjects in a test.
    blocks: str | None = None
    test_permutations: int = 5000
    nbs_threshold: float = 0.001
    #: The column of sites for ComBat.
    harmonize: str | None = None
    seed: int = 0
    #: None uses the cores that this process may run on.
    threads: int | None = None
    mem_mb: float | None = None
