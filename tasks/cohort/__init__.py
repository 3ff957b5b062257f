"""From the file a user has to validated, numeric partitions."""
