"""Reading YAML, JSON and `--set`, and the field types that sections are made of."""
