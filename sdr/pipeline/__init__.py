"""The emulated scene, and the session that takes samples to a summary, whatever their source."""
