"""The sums of the subjects' scores. They add across partitions, and are all that inference needs."""
