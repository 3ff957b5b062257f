"""Doubts: signs that data which were read correctly do not mean what they seem to.

The checks work on typed columns, whatever the format, and quote no subject's value. Each finding is an entry
for the ledger. `verdict` refuses those that the user has not accepted.
"""
