"""Denoising one run: from a recipe to a plan, and from one scan of the image to cleaned series."""
