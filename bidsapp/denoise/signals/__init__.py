"""What is measured of a run to clean it by: motion, DVARS, censoring, tissue signals and components."""
