"""Daily vegetation indices, soil moisture and MCD43A1, brought to a stack's pixels and days."""

from seamcube.methods.drivers.opening import open_drivers, open_kernel_weights

__all__ = ["open_drivers", "open_kernel_weights"]
