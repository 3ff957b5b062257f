"""Delimited text: its bytes, where its rows end, how it is written, and its cells."""
