"""The whole method, on arrays. It knows nothing of files, coffea or Dask."""
