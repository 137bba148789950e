"""NIfTI, CIFTI and GIFTI as blocks of frames x locations."""
