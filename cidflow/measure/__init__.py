"""Arrays in, numbers out: symbols, scans, factorization and the estimators."""
