"""A `lowdim.Store` as a vector store of LlamaIndex."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lowdim._core.errors import import_extra
from lowdim._core.storage.atomic import PathLike
from lowdim.store.collection import Store, opened_for_text, similarity_in
from lowdim.store.records import Record

import_extra("llama_index.core", "llama-index")

from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.schema import BaseNode, TextNode
from llama_index.core.vector_stores.types import (
    BasePydanticVectorStore,
    MetadataFilter,
    MetadataFilters,
    VectorStoreQuery,
    VectorStoreQueryResult,
)
from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

__all__ = ["LowdimVectorStore"]

# A store compares a value with each item of a list, so "any" and "contains" need nothing more.
_OPERATORS = {"==": "$eq", "!=": "$ne", ">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_OPERATORS |= {"in": "$in", "nin": "$nin", "any": "$in", "contains": "$eq"}


class LowdimVectorStore(BasePydanticVectorStore):
    """Keeps nodes in a folder, with their text. Their vectors are stored as float32.

    Parameters
    ----------
    path : str or path
    **store_options
        Those of `lowdim.Store`, but a new store goes by cosine.

    Attributes
    ----------
    client : lowdim.Store

    Examples
    --------
    >>> from llama_index.core import MockEmbedding, VectorStoreIndex
    >>> from llama_index.core.schema import TextNode
    >>> from lowdim.llama_index import LowdimVectorStore
    >>> index = VectorStoreIndex.from_vector_store(LowdimVectorStore("notes"), MockEmbedding(8))
    >>> index.insert_nodes([TextNode(text="tea")])
    >>> [each.text for each in index.as_retriever().retrieve("a drink")]
    ['tea']
    """

    stores_text: bool = True
    _store: Store = PrivateAttr()

    def __init__(self, path: PathLike, **store_options: Any) -> None:
        super().__init__(stores_text=True)
        self._store = opened_for_text(path, store_options)

    @classmethod
    def class_name(cls) -> str:
        return "LowdimVectorStore"

    @property
    def client(self) -> Store:
        return self._store

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        if ids := [node.node_id for node in nodes]:
            self._store.add(
                np.array([node.get_embedding() for node in nodes], np.float32),
                ids=ids,
                texts=[node.get_content() for node in nodes],
                metadata=[
                    node_to_metadata_dict(node, remove_text=isinstance(node, TextNode))
                    | {"_node_id": node.node_id}
                    for node in nodes
                ],
            )
        return ids

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        self._store.remove(where={"ref_doc_id": {"$eq": ref_doc_id}})

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        self._store.remove(node_ids, where=_where(filters))

    def clear(self) -> None:
        self._store.remove(where={"$and": []})

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        return list(map(_node, self._store.get(node_ids, where=_where(filters))))

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        if query.mode != "default" or query.query_embedding is None:
            raise ValueError(f"lowdim searches by an embedding alone, not in the mode {query.mode}")
        lists = {"_node_id": query.node_ids, "ref_doc_id": query.doc_ids}
        parts = [
            _where(query.filters),
            *({name: {"$in": ids}} for name, ids in lists.items() if ids),
        ]
        found = self._store.search(
            np.array(query.query_embedding, np.float32),
            query.similarity_top_k,
            where={"$and": list(filter(None, parts))} if any(parts) else None,
        )
        similarities = list(map(similarity_in(self._store), (each.distance for each in found)))
        return VectorStoreQueryResult(list(map(_node, found)), similarities, [r.id for r in found])


def _node(record: Record) -> BaseNode:
    """The row may also be one that LlamaIndex did not write."""
    if "_node_content" not in record.metadata:
        return TextNode(id_=record.id, text=record.text or "", metadata=record.metadata)
    if isinstance(node := metadata_dict_to_node(record.metadata), TextNode):
        node.set_content(record.text or "")
    return node


def _where(filters: MetadataFilters | MetadataFilter | Any) -> dict[str, Any] | None:
    if filters is None:
        return None
    if isinstance(filters, MetadataFilters):
        if filters.condition == "not":
            raise ValueError("lowdim's filters have no 'not'; use the operators != and nin")
        parts = [_where(each) or {} for each in filters.filters]
        return {"$or" if filters.condition == "or" else "$and": parts} if parts else None
    name, operator, value = filters.key, filters.operator.value, filters.value
    if operator == "all":
        return {"$and": [{name: each} for each in (value if isinstance(value, list) else [value])]}
    if operator not in _OPERATORS:
        raise ValueError(
            f"lowdim's filters have no {operator!r}; use {', '.join(_OPERATORS)} or all"
        )
    return {name: {_OPERATORS[operator]: value}}
