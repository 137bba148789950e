"""Other tools' settings as recipes: one module for each format, and its line in ``registry.py``."""
