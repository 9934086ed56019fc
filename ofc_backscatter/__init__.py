"""The public API of ofc-backscatter."""
