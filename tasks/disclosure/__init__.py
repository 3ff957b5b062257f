"""`min_cell`: builds the result that may leave a secure environment from the exact one.

Each module lists what may go out and the rule by which it is rounded. Whatever is not listed is withheld.
The report, the summary and Prefect's artifacts are made from the result that is built here.
"""
