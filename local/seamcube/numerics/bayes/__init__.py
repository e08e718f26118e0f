"""The compiled parts of the default method. All work on blocks, as `blocks` describes."""
