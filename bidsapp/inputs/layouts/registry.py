"""The layouts that can be read."""

from bidsapp.inputs.layouts import fmriprep, hcp


def variant_of(file_name: str) -> str:
    """``Run.variant`` from the name of the run's image alone, in any layout."""
    claims = (layout.variant_of(file_name) for layout in (fmriprep, hcp))
    return next((variant for variant in claims if variant is not None), "")
