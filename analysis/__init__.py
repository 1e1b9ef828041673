"""Statistics and figures. Takes datasets; returns datasets, tables or figures."""
