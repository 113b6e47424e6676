"""The bootstrap, and seeded replications on many workers."""
