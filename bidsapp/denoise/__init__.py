"""Motion, censoring, regressors, steps, the plan and the scan."""
