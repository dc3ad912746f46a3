"""G, the distribution of rates, as Newton's recursion and refining learn it from arrays."""
