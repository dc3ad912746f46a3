"""What every job does with rows: the stages that they pass, and the scores that they get."""
