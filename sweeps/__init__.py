"""Studies, their grids of cells, and running them on dask. Joins the engine and storage."""
