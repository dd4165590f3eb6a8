"""Text files that users edit, compressed files, and writing an output safely."""
