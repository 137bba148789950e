"""The recipe schema and the presets."""
