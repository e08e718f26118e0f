"""Where values are wanted: regions, points, and pixel grids on a product's own lattice."""
