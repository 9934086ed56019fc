"""The blind receiver. Samples pass through `sync`, `primary` and `tags`, in that order. See docs/receiver.md."""
