"""What is normal for each unit: its seasons, its slow level and its own noise."""
