"""Images open for reading, and the sums that one pass over them gathers."""
