"""Carries messages to the operators: in this process, or on Dask workers."""
