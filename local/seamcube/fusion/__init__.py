"""Daily 30 m reflectance from fine images and a daily coarse cube.

`chain` plans the work and `stages` lays it out. `cleaning` screens the fine images, `coarse`
matches them with the coarse ones, a model (`urobot` or `plus`) fills their gaps and predicts any
day, and `days` labels the result.
"""
