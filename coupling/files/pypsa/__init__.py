"""PyPSA's NetCDF files, read without PyPSA as a pandapower net and its profiles."""
