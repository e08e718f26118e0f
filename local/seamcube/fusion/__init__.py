"""Daily 30 m reflectance from fine images and a daily coarse cube.

`chain` plans the work. For each tile, `series` cleans the fine images and pairs them with the
coarse ones, a model (`urobot` or `plus`) predicts any day, and `days` labels the result.
"""
