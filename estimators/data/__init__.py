"""A cohort as the method sees it: covariate patterns, subjects, features, folds and the time grid."""
