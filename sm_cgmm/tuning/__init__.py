"""Every rule that chooses from the data, each constant beside its reason."""
