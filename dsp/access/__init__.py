"""The reader: the protocol of random access, with no I/O. See docs/random-access.md."""
