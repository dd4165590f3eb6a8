"""From raw samples to each event's status, hit segments, noise and t0."""
