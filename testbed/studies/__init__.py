"""Studies: a grid of scenarios over several seeds, run on local cores or on a Dask cluster."""
