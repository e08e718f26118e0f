"""Work in tiles: jobs, margins, lazy cubes and runs that resume."""
