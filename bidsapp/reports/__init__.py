"""Pages drawn from written outputs alone."""
