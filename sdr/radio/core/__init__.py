"""What every kind of radio shares."""
