"""What every reader shares: a file's bytes, the user's wishes, and the opened recording."""
