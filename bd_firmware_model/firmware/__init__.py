"""The tag's program, and the symbols that it has to send."""
