"""The saved format and its migrations."""

#: That of the package, which every saved file records.
VERSION = "0.3.0"
