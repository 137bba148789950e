"""The events of a task: the files that hold them, and how a run finds its own."""
