"""The data model that every layer shares: stacks, cubes and their grids."""
