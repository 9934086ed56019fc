"""What tx, bd and rx share, and the sinks and sources that a backend gives them."""
