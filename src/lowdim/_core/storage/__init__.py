"""`container` is the saved format, and `atomic`, with `permissions`, is how any file is written."""
