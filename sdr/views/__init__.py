"""What people see: the terminal, the live page and the report."""
