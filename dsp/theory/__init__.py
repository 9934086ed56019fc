"""What an ideal link achieves, and the baseline that the paper compares it with."""
