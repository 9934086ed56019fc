"""The primary link: equalising and deciding the data, and reading its packets."""
