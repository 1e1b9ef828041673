"""Whole sweeps: how far they are, copying them, and removing them."""
