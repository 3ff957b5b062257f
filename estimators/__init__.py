"""The statistics: arrays in, arrays out. Imports neither Dask nor Prefect, and reads no file."""
