"""The nuisance models that an analysis needs, their cross-fitting and their corrections."""
