"""Helpers that many packages use. Nothing here is specific to one feature.

- `arrays/` checks users' matrices and cuts them into blocks, `storage/` writes and reads saved
  files, and `running/` bounds threads and shows progress.
- `checks` turns users' arguments into checked values, and `distortion` says what ``eps`` means.
- `randomness` is the one source of random numbers.
- `results`, `estimate` and `errors` hold what callers get back.
"""
