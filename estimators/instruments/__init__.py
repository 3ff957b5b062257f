"""Several instruments: the score that joins them, and what each one says by itself."""
