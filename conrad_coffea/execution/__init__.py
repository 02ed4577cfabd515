"""Running tasks: pools, Dask and the cache. Knows nothing of physics or of files' formats."""
