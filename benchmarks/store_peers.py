"""Embedded vector databases behind one interface. All go by cosine, and return id, text and tenant.

`search` gives the numbers of the rows that it found, which are also their ids.
"""

from pathlib import Path

import chromadb
import lancedb
import numpy as np
import pyarrow as pa
import zvec

import lowdim
from benchmarks.peers import K


class Lowdim:
    def __init__(self, folder: Path, d: int) -> None:
        self.store = lowdim.Store(folder, metric="cosine")

    def add(self, X: np.ndarray, ids: list[str], texts: list[str], tenants: list[str]) -> None:
        self.store.add(X, ids=ids, texts=texts, metadata=[{"tenant": each} for each in tenants])

    def finish(self) -> None:
        """It has kept its index up all along."""

    def search(self, query: np.ndarray, tenant: str | None) -> list[int]:
        where = tenant and {"tenant": tenant}
        return [int(each.id) for each in self.store.search(query, K, where=where)]


class Zvec:
    def __init__(self, folder: Path, d: int) -> None:
        graph = zvec.HnswIndexParam(zvec.MetricType.COSINE, m=16, ef_construction=100)
        fields = [
            zvec.FieldSchema("text", zvec.DataType.STRING),
            zvec.FieldSchema("tenant", zvec.DataType.STRING, index_param=zvec.InvertIndexParam()),
        ]
        vectors = zvec.VectorSchema("vector", zvec.DataType.VECTOR_FP32, d, graph)
        self._held = zvec.create_and_open(
            str(folder), zvec.CollectionSchema("rows", fields, vectors)
        )

    def add(self, X: np.ndarray, ids: list[str], texts: list[str], tenants: list[str]) -> None:
        rows = zip(ids, X, texts, tenants, strict=True)
        self._held.insert(
            [
                zvec.Doc(name, vectors={"vector": x}, fields={"text": text, "tenant": tenant})
                for name, x, text, tenant in rows
            ]
        )

    def finish(self) -> None:
        self._held.optimize()

    def search(self, query: np.ndarray, tenant: str | None) -> list[int]:
        where = tenant and f"tenant = '{tenant}'"
        found = self._held.query(zvec.Query("vector", vector=query), topk=K, filter=where)
        return [int(each.id) for each in found]


class Chroma:
    def __init__(self, folder: Path, d: int) -> None:
        client = chromadb.PersistentClient(folder, chromadb.Settings(anonymized_telemetry=False))
        self._held = client.create_collection(
            "rows", configuration={"hnsw": {"space": "cosine"}}, embedding_function=None
        )

    def add(self, X: np.ndarray, ids: list[str], texts: list[str], tenants: list[str]) -> None:
        self._held.add(ids, X, [{"tenant": each} for each in tenants], texts)

    def finish(self) -> None:
        """It has kept its index up all along."""

    def search(self, query: np.ndarray, tenant: str | None) -> list[int]:
        found = self._held.query([query], n_results=K, where=tenant and {"tenant": tenant})
        return list(map(int, found["ids"][0]))


class Lance:
    def __init__(self, folder: Path, d: int) -> None:
        texts = dict.fromkeys(("id", "text", "tenant"), pa.string())
        self._schema = pa.schema({"vector": pa.list_(pa.float32(), d), **texts})
        self._held = lancedb.connect(folder).create_table("rows", schema=self._schema)

    def add(self, X: np.ndarray, ids: list[str], texts: list[str], tenants: list[str]) -> None:
        vectors = pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])
        self._held.add(pa.table([vectors, ids, texts, tenants], schema=self._schema))

    def finish(self) -> None:
        self._held.optimize()
        self._held.create_index("cosine", index_type="IVF_HNSW_SQ")
        self._held.create_scalar_index("tenant", index_type="BITMAP")

    def search(self, query: np.ndarray, tenant: str | None) -> list[int]:
        asked = self._held.search(query).distance_type("cosine").ef(200).limit(K)
        asked = asked.where(f"tenant = '{tenant}'") if tenant else asked
        found = asked.select(["id", "text", "tenant", "_distance"]).to_list()
        return [int(each["id"]) for each in found]


STORES = {"lowdim": Lowdim, "zvec": Zvec, "Chroma": Chroma, "LanceDB": Lance}
