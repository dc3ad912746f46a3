"""A log-linear baseline from what is known of each unit, which multiplies its exposure."""
