"""The air formats of random access: IDs, the downlink, and the reply of a tag. See docs/random-access.md."""
