"""The real data sets, each made on first use.

Fashion-MNIST is by Zalando Research, and GCIDE is the GNU Collaborative International Dictionary of
English. Both come from Debian: apt-get install dataset-fashion-mnist dict-gcide
"""

import gzip
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.text import TfidfVectorizer

from benchmarks import embeddings


def patches(count: int, side: int = 64) -> np.ndarray:
    """Square RGB crops of scikit-learn's two sample photos, one a row."""
    photos, rng = load_sample_images().images, np.random.default_rng(0)
    out = np.empty((count, side * side * 3), np.float32)
    for at, row in enumerate(out):
        photo = photos[at % len(photos)]
        top, left = (rng.integers(size - side) for size in photo.shape[:2])
        row[:] = photo[top : top + side, left : left + side].ravel()
    return out


def _installed(path: str, package: str) -> bytes:
    if not Path(path).exists():
        raise SystemExit(f"this data set needs: apt-get install {package}")
    return gzip.decompress(Path(path).read_bytes())


def _fashion(part: str) -> np.ndarray:
    path = f"/usr/share/datasets/fashion-mnist/{part}-images-idx3-ubyte.gz"
    pixels = np.frombuffer(_installed(path, "dataset-fashion-mnist"), np.uint8, offset=16)
    return pixels.reshape(-1, 784).astype(np.float32)


class Data:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def path(self, name: str) -> Path:
        path = self.folder / name
        if not path.exists():
            partial = path.with_name(f"partial-{name}")
            {
                "fashion.npy": lambda: np.save(partial, _fashion("train")),
                "fashion_queries.npy": lambda: np.save(partial, _fashion("t10k")),
                "patches.npy": lambda: np.save(partial, patches(10_000)),
                "gcide.npz": lambda: sparse.save_npz(partial, self._tfidf(20_000)),
                "gcide_words.txt": lambda: partial.write_text(self._words()),
                "layers.npy": lambda: np.save(partial, embeddings.layers(self._text)),
                "minilm.npy": lambda: np.save(
                    partial, embeddings.unit(self.load("layers")[:, -384:])
                ),
                "e5.npy": lambda: np.save(partial, embeddings.e5(self._text)),
                "wordllama.npy": lambda: np.save(partial, embeddings.wordllama(self._text)),
                "tokens.npy": lambda: np.save(
                    partial, np.random.default_rng(0).permutation(embeddings.token_table())
                ),
            }[name]()
            partial.rename(path)
        return path

    def load(self, name: str) -> Any:
        return (
            sparse.load_npz(self.path("gcide.npz"))
            if name == "gcide"
            else np.load(self.path(f"{name}.npy"))
        )

    def split(self, name: str, most_rows: int = 1_000_000) -> tuple[np.ndarray, np.ndarray]:
        """The first rows of some embeddings, and the last 2,000 as queries."""
        rows = np.load(self.path(f"{name}.npy"), mmap_mode="r")
        return np.array(rows[:-2000][:most_rows]), np.array(rows[-2000:])

    def minilm_passages(self) -> list[str]:
        return embeddings.minilm_passages(self._text)

    def wordllama_passages(self) -> list[str]:
        return embeddings.wordllama_passages(self._text)

    @cached_property
    def _text(self) -> str:
        return _installed("/usr/share/dictd/gcide.dict.dz", "dict-gcide").decode("latin-1")

    @cached_property
    def _dictionary(self) -> str:
        return self._text.lower()

    def _words(self) -> str:
        return "\n".join(re.findall(r"[a-z]+", self._dictionary)) + "\n"

    def _tfidf(self, count: int) -> Any:
        entries = [e for e in re.split(r"\n(?=\S)", self._dictionary) if len(e) > 40]
        vectorizer = TfidfVectorizer(dtype=np.float32, token_pattern=r"[a-z]{2,}").fit(entries)
        chosen = np.random.default_rng(0).choice(len(entries), count, replace=False)
        return vectorizer.transform([entries[at] for at in chosen])
