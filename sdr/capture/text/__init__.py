"""Samples as text (CSV), a line each: I and Q in two columns, or one complex number."""
