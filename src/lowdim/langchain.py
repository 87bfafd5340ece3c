"""A `lowdim.Store` as a vector store of LangChain."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from lowdim._core.errors import import_extra
from lowdim._core.storage.atomic import PathLike
from lowdim.store.collection import opened_for_text, similarity_in
from lowdim.store.records import Record

import_extra("langchain_core", "langchain")

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

__all__ = ["LowdimVectorStore"]


class LowdimVectorStore(VectorStore):
    """Keeps documents in a folder. A ``filter`` is the ``where`` of `lowdim.Store.search`.

    A score is a distance, so lower is nearer. Under cosine, a relevance score is the cosine.

    Parameters
    ----------
    embedding : Embeddings
        Its vectors are stored as float32.
    path : str or path
    **store_options
        Those of `lowdim.Store`, but a new store goes by cosine.

    Attributes
    ----------
    store : lowdim.Store

    Examples
    --------
    >>> from langchain_core.embeddings import DeterministicFakeEmbedding
    >>> from lowdim.langchain import LowdimVectorStore
    >>> vectors = LowdimVectorStore(DeterministicFakeEmbedding(size=8), "notes")
    >>> _ = vectors.add_texts(["tea", "milk"], [{"hot": True}, {"hot": False}])
    >>> [each.page_content for each in vectors.similarity_search("milk", filter={"hot": True})]
    ['tea']
    """

    def __init__(self, embedding: Embeddings, path: PathLike, **store_options: Any) -> None:
        self._embedding, self.store = embedding, opened_for_text(path, store_options)

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        (vectors := cls(embedding, **kwargs)).add_texts(texts, metadatas, ids=ids)
        return vectors

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        if not (texts := list(texts)):
            return []
        given = [None] * len(texts) if ids is None else ids
        names = [str(uuid.uuid4()) if each is None else each for each in given]
        X = np.array(self._embedding.embed_documents(texts), np.float32)
        self.store.add(X, ids=names, texts=texts, metadata=metadatas or None)
        return names

    def delete(self, ids: list[str] | None = None, *, filter: Any = None, **kwargs: Any) -> bool:
        self.store.remove(ids, where=filter, **kwargs)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return list(map(_document, self.store.get(ids)))

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return list(map(_document, self._nearest(embedding, k, **kwargs)))

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        found = self._nearest(self._embedding.embed_query(query), k, **kwargs)
        return [(_document(each), each.distance) for each in found]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return similarity_in(self.store)

    def _nearest(self, vector: list[float], k: int, filter: Any = None) -> list[Any]:
        return self.store.search(np.array(vector, np.float32), k, where=filter)


def _document(record: Record) -> Document:
    return Document(record.text or "", id=record.id, metadata=record.metadata)
