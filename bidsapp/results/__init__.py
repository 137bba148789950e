"""Reading an output folder from Python, by the group level's rules. Nothing here writes a file."""
