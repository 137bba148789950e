"""Estimators, and the statistics that follow from a fit."""
