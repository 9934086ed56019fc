"""ZeroMQ between the processes: samples without loss, and truth and control beside them. See docs/links.md."""
