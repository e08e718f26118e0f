"""Files to a stack, and a cube to files."""
