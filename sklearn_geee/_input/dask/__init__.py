"""A Dask DataFrame, read partition by partition."""
