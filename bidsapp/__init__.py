"""boldwash: denoise and parcellate fMRI derivatives. The names in ``__all__`` are the whole public API."""

from typing import TYPE_CHECKING, Any

from bidsapp.errors import BoldwashError
from bidsapp.version import __version__

if TYPE_CHECKING:
    from bidsapp.api import Denoised, denoise_array, denoise_run, find_runs, load_recipe

__all__ = ["BoldwashError", "Denoised", "__version__", "denoise_array", "denoise_run", "find_runs", "load_recipe"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command's --help needs no numerical library.
    if name in __all__:
        from bidsapp import api

        return getattr(api, name)
    raise AttributeError(f"module 'bidsapp' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
