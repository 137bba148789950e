"""Task designs and their estimators."""
