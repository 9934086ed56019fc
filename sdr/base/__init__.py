"""What every other folder shares: errors, signals and typed records."""
