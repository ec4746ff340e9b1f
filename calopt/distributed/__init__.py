"""All of Dask: how rows that lie in partitions are mapped and summed."""
