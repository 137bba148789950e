"""Task fMRI: models, their designs and fits, and connectomes by condition."""
