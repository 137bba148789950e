"""Atlases, parcel weights, tissue masks and smoothing."""
