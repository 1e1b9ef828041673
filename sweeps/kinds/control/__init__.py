"""A kind of sweep."""
