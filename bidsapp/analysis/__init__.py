"""Connectivity, run QC, task models, the group benchmark and prediction."""
