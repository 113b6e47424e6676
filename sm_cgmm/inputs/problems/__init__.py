"""From a specification to the problem that an estimator solves."""
