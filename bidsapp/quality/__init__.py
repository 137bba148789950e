"""Run QC: its tables, verdicts and pictures."""
