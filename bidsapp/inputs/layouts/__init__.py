"""The folder layouts that preprocessing tools write, one module for each."""
