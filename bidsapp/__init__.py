"""boldwash: denoise and parcellate fMRI derivatives."""
