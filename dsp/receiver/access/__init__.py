"""Hears the downlink and the replies of random access. See docs/random-access.md."""
