"""Models known only by a simulator."""
