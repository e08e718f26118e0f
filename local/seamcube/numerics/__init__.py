"""Compiled arithmetic on plain arrays. It imports nothing else of seamcube."""
