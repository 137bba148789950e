"""The group level: pooled QC, the recipe benchmark, tables for analysis and prediction, from participant outputs."""
