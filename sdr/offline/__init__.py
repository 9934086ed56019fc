"""A whole link, a recording or a transmit file, in one process at full speed."""
