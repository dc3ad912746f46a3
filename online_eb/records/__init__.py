"""What a record is, which ones are valid, and how many of them are summarised."""
