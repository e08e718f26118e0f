"""SDC500's steps on one pixel at a time, with its bands as vector lanes."""
