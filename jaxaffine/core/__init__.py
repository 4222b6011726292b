"""What every layer shares: input conversion, checks, safe numerics and users' functions."""
