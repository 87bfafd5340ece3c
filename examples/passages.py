"""Write the embeddings that docs/embeddings.md uses: python -m examples.passages FOLDER

They are all-MiniLM-L6-v2's, by the sentence-transformers project, of 12-word passages of the GCIDE
dictionary. This needs Debian's dict-gcide and requirements/embeddings.txt, and some ten minutes.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.datasets import Data


def write(folder: Path, texts: list[str], rows: np.ndarray, n_questions: int = 2000) -> None:
    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    ids = [f"p{at}" for at in range(len(rows))]
    table = pa.table({"id": ids, "text": texts, "embedding": vectors})
    pq.write_table(table[:-n_questions], folder / "passages.parquet")
    pq.write_table(table[-n_questions:], folder / "questions.parquet")


if __name__ == "__main__":
    data = Data(Path(sys.argv[1]))
    write(data.folder, data.minilm_passages(), data.load("minilm"))
