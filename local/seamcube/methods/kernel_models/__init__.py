"""What RTLSR_MP and the cascade share: their options, their drivers and a ladder of fits."""
