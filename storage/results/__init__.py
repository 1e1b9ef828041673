"""Storing what workers compute, and finding what is still missing."""
