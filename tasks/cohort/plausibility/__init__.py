"""Signs that data which were read correctly do not mean what they seem to.

The checks work on typed columns, whatever the format. They quote no value, and refuse nothing that could be
right.
"""
