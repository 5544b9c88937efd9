"""Shapes of cells, the compartments that they make, and distances, voxels and projections of them."""
