"""The River learners and their kernels."""
