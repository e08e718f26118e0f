"""Text in figures."""

import xarray as xr


def titled(dataset: xr.Dataset, text: str) -> str:
    """`text` kept from matplotlib's formula parser, and saying so if the data are simulated."""
    return text.replace("$", r"\$") + (" (simulated)" if "simulated" in dataset.attrs else "")
