"""The learners: how one model is fitted to one loss. They know nothing of folds or designs."""
