"""The lab's own tools: GNU Radio both ways, and JSON for scripts."""
