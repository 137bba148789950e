"""The participant and group levels, and how their jobs are run."""
