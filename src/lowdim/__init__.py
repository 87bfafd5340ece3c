"""Make high-dimensional vectors smaller, and show that their distances survived.

Start with `Store` to keep and search documents, with `compare` and `compress` to make embeddings
smaller, and with `reduce` for very wide or sparse rows. Names are imported on first use, so that
the command starts quickly.
"""

from lowdim._core import lazy as _lazy
from lowdim._core.running import threads as _threads
from lowdim._core.version import __version__ as __version__

_SUBMODULES = ("dask", "files", "langchain", "llama_index", "sklearn", "theory")
# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = _lazy.attach(__name__, _SUBMODULES)

# Not on first use: `threadpool_limits` only limits the libraries that it knows when it is called.
_threads.register_with_threadpoolctl()
