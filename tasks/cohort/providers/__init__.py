"""A provider as the instrument. It is replaced by a number here, before any statistics see it."""
