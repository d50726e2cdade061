"""Split a run into units, stream them on threads or Dask, and assemble the maps."""
