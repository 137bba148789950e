"""What is asked of a run beside its recipe's own connectomes and maps."""

from dataclasses import dataclass

from bidsapp.spatial.seeds import Seed


@dataclass(frozen=True)
class Options:
    """The analyses that are asked for beside a recipe's own."""

    kinds: tuple[str, ...] = ()
    #: Connectomes are also made from exactly this much data, taken at ``random`` or from the ``first`` frames.
    exact_times_s: tuple[float, ...] = ()
    exact_time_frames: str = "random"
    random_seed: int = 0
    seeds: tuple[Seed, ...] = ()
    #: What seeds are correlated with: ``parcels``, ``locations`` or both.
    seed_targets: tuple[str, ...] = ("parcels", "locations")
    maps: tuple[str, ...] = ()
    alff_band_hz: tuple[float, float] = (0.01, 0.08)
    #: The parts of ``--skip``. Maps and connectomes among them are left out whoever asks for them.
    skipped: frozenset[str] = frozenset()
    #: Whether a run without a surface does without ReHo and smoothed copies, as these came with a set of defaults.
    mesh_is_optional: bool = False
