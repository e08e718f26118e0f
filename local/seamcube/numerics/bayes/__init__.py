"""The compiled parts of the default method.

`strip.fill_pixels` takes one pixel at a time, with its usable observations packed together, so
that all its work stays in the nearest cache. The lanes are its bands, its terms or its
observations, as suits each step. `spreading` and `borrowing` then bring in its neighbours.
"""
