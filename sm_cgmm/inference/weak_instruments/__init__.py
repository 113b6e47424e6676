"""Tests and confidence sets that hold their size however weak the instruments are."""
