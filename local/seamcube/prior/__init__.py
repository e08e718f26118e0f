"""The prior database of BRDF shapes and phenology: its format, local build and look-up."""
