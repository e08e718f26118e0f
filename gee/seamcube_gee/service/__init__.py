"""Talking to Earth Engine: the login, its refusals, and what a job will cost."""
