"""Fields, drift and induced charge."""
