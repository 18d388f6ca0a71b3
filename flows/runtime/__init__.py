"""All that touches Prefect's internals, and Dask."""
