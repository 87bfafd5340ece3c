"""LangChain's own suite for vector stores, and an index of LlamaIndex."""

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from llama_index.core import MockEmbedding, VectorStoreIndex
from llama_index.core.schema import NodeRelationship, QueryBundle, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters

import lowdim


class TestLangChain(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, path):
        return lowdim.langchain.LowdimVectorStore(self.get_embeddings(), path)


def test_langchain_scores_and_filters(path):
    embedding, kind = TestLangChain.get_embeddings(), lowdim.langchain.LowdimVectorStore
    documents = [Document(text, metadata={"n": n}) for n, text in enumerate("abcd")]
    vectors = kind.from_documents(documents, embedding, path=path)
    a, b = (each / np.linalg.norm(each) for each in embedding.embed_documents(["a", "b"]))
    [(found, distance)] = vectors.similarity_search_with_score("a", filter={"n": 1})
    assert (found.page_content, distance) == ("b", pytest.approx(1 - a @ b, abs=1e-6))
    retriever = vectors.as_retriever(
        search_type="similarity_score_threshold", search_kwargs={"score_threshold": 0.999, "k": 1}
    )
    assert [each.page_content for each in retriever.invoke("c")] == ["c"]
    with pytest.raises(TypeError, match="where"):
        vectors.similarity_search("a", where={"n": 1})
    vectors.delete(filter={"n": {"$gt": 0}})
    assert len(kind(embedding, path, read_only=True).store) == 1


def test_an_adapter_keeps_the_metric_of_a_store_that_is_there(path):
    lowdim.Store(path).add([3, 4], ids="a", texts="mine", metadata={"n": 1})
    index = VectorStoreIndex.from_vector_store(
        lowdim.llama_index.LowdimVectorStore(path), MockEmbedding(2)
    )
    [found] = index.as_retriever().retrieve(QueryBundle("", embedding=[3, 1]))
    assert (found.text, found.metadata, found.score) == ("mine", {"n": 1}, 1 / 4)


def test_an_index_of_llama_index(path):
    nodes = [
        TextNode(
            id_=f"n{n}",
            text=f"text {n}",
            embedding=[np.cos(n / 5), np.sin(n / 5)],
            metadata={"n": n, "tags": ["a", "bc"[n % 2]]},
            relationships={NodeRelationship.SOURCE: RelatedNodeInfo(node_id=f"doc{n // 2}")},
        )
        for n in range(6)
    ]
    vectors = lowdim.llama_index.LowdimVectorStore(path)
    VectorStoreIndex.from_vector_store(vectors, MockEmbedding(2)).insert_nodes(nodes)
    index = VectorStoreIndex.from_vector_store(type(vectors)(path), MockEmbedding(2))

    def found(*tests, condition="and", **options):
        each = [MetadataFilter(key=k, operator=o, value=v) for k, o, v in tests]
        filters = MetadataFilters(filters=each, condition=condition)
        retriever = index.as_retriever(similarity_top_k=9, filters=filters, **options)
        return retriever.retrieve(QueryBundle("", embedding=[2, 0]))

    def numbers(*tests, **options):
        return [each.metadata["n"] for each in found(*tests, **options)]

    assert [each.score for each in found()] == pytest.approx(np.cos(np.arange(6) / 5))
    assert [(n.text, n.metadata, n.node.ref_doc_id) for n in found()] == [
        (n.text, n.metadata, n.ref_doc_id) for n in nodes
    ]
    assert numbers(("n", ">", 1), ("tags", "contains", "b")) == [2, 4]
    assert numbers(("n", "in", [0]), ("tags", "all", ["a", "c"]), condition="or") == [0, 1, 3, 5]
    assert numbers(doc_ids=["doc1"]) == [2, 3]
    with pytest.raises(ValueError, match="no 'text_match'"):
        found(("n", "text_match", "1"))
    index.delete_ref_doc("doc0")
    vectors.delete_nodes(["n5"])
    assert [each.node_id for each in vectors.get_nodes()] == ["n2", "n3", "n4"]
    vectors.clear()
    assert not found()
