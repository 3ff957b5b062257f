"""Turns the sums of the scores into estimates, intervals, bands, tests, diagnostics and the table."""
