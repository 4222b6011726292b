"""Price bounds and optimal hedges under parameter uncertainty."""
