"""Parsers of the laboratories' byte streams. They trust no length, and allocate nothing."""
