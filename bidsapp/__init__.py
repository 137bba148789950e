"""boldwash: denoise and parcellate fMRI derivatives. The names in ``__all__`` are the whole public API."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from bidsapp.api import Denoised, denoise_array, denoise_run, find_runs, load_recipe
    from bidsapp.errors import BoldwashError
    from bidsapp.version import __version__

__all__ = ["BoldwashError", "Denoised", "__version__", "denoise_array", "denoise_run", "find_runs", "load_recipe"]


def __getattr__(name: str) -> "Any":
    # Imported on first use, so that --help needs no numerical library, and the command catches Ctrl-C from its start.
    if name in __all__:
        from importlib import import_module

        module = {"BoldwashError": "errors", "__version__": "version"}.get(name, "api")
        return getattr(import_module(f"bidsapp.{module}"), name)
    raise AttributeError(f"module 'bidsapp' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
