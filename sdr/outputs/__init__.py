"""The files that a reception writes, and the rules that keep users' other files safe from them."""
