"""Running shards on dask, whatever they compute."""
