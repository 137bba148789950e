"""Connectomes, seed maps, maps of each location's series, and joined runs."""
