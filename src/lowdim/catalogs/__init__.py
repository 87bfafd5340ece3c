"""Tables of databases and of projection methods. ``--help`` reads them, so they need no NumPy."""
