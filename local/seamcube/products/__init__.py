"""What each product's layers, scales and QA bits mean: one table, for files and Earth Engine."""
