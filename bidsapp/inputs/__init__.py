"""Runs, the readers that find them, and the tables that people bring."""
