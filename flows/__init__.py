"""Prefect flows that put the stages in order."""

import os

# Prefect's SDK reports its use to its makers when it is imported, unless this is set.
os.environ["DO_NOT_TRACK"] = "1"
