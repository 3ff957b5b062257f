"""Prefect flows that put the stages in order."""
