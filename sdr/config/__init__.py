"""One validated description of an experiment."""
