"""Functions from points to points, read from the transform files of ITK and FSL."""
