"""What the server computes: a product's images found, masked, and made into series."""
