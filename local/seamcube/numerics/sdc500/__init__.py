"""SDC500's steps, with neighbouring pixels as vector lanes."""
