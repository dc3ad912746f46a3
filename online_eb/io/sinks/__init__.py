"""Where scored rows go."""
