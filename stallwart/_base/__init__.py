"""Errors, limits, outcomes and the reading of input. It imports nothing else of stallwart."""
