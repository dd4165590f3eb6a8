"""What every part shares: options, status codes, errors and findings."""
