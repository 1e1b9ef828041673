"""Reading results as pandas tables and xarray datasets."""
