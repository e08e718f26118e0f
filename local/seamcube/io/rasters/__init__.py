"""Raster files to raw, lazy datasets."""
