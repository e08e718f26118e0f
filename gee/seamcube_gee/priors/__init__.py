"""A region's prior, from medians that the server computes."""
