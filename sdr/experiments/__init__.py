"""The paper's figures, and sweeps of the whole link."""
