"""The files that seamcube writes, one module a format. Each takes `packing.encoded` data."""
