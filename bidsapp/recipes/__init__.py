"""Recipes as files and as words: the presets, loading and checking, and the methods paragraph."""
