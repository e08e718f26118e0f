"""RTLSR_MP and the cascade: kernel-driven BRDF models, fitted in sliding windows.

`rtlsr_mp` and `cascade` are the methods. `setup` checks their options and opens their drivers,
`problem` lays out a strip, `ladder` orders the fits, and `inversion` and `kernel_fit` compute them.
`bounds` says which values a fit may give, and `fallback` serves where none gives one.
"""
