"""Several instruments, which are joined into one score before the analysis."""
