"""Gaussian smoothing along surfaces and among voxels."""
