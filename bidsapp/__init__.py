"""boldwash: denoise and parcellate fMRI derivatives. The names in ``__all__`` are the whole public API."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from bidsapp.api import Denoised, denoise_array, denoise_run, find_runs, load_recipe
    from bidsapp.errors import BoldwashError
    from bidsapp.results.reader import Results, load_results
    from bidsapp.version import __version__

__all__ = [
    "BoldwashError",
    "Denoised",
    "Results",
    "__version__",
    "denoise_array",
    "denoise_run",
    "find_runs",
    "load_recipe",
    "load_results",
]
_HOMES = {
    "BoldwashError": "errors",
    "__version__": "version",
    "Results": "results.reader",
    "load_results": "results.reader",
}


def __getattr__(name: str) -> "Any":
    # Imported on first use, so that --help needs no numerical library, and the command catches Ctrl-C from its start.
    if name in __all__:
        from importlib import import_module

        module = _HOMES.get(name, "api")
        if module not in ("errors", "version"):
            import_module("bidsapp.errors").refuse_windows()
        return getattr(import_module(f"bidsapp.{module}"), name)
    raise AttributeError(f"module 'bidsapp' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
