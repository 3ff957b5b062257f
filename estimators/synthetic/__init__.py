"""Made-up cohorts whose true effects are known."""
