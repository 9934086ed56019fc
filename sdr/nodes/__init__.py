"""The three processes of a live link, and their supervisor. See docs/architecture.md."""
