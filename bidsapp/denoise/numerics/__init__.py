"""Arithmetic on frames x n arrays that several steps and signals share."""
