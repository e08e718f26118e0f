"""Compiled parts of the 30 m chain.

Images are float32 (image, band, y, x), padded to whole `CELL`s. Two sparser grids lie on them:

points  the centres of blocks of `STEP` x `STEP` pixels, which carry the coarse images
nodes   the corners of square cells. A node's patch is the four cells around it, so patches
        overlap by half, and blending them is bilinear interpolation between nodes.
"""
