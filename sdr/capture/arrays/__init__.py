"""NumPy's and MATLAB's arrays: a container's module lists its variables, and `choice` makes a capture of them."""
