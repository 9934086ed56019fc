"""`ofc plan`: what each tag of a config should achieve, without running the link. See docs/range.md."""
