"""What `doi` and `soft` share: Brownian steps, and reactions within a distance."""
