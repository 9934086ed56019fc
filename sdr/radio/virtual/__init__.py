"""Two emulated Plutos that speak the real one's network protocol and share one emulated air."""
