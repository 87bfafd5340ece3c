"""What each database can store and search. docs/quantize.md shows this table."""

from collections.abc import Mapping
from typing import NamedTuple

from lowdim._core import checks

# The bits that one value of each type takes. Where two types do equally well, the first is chosen.
DTYPE_BITS = {"int8": 8, "uint8": 8, "float16": 16, "float32": 32, "bit": 1}
_NO_LIMIT = 2**16  # Where a database documents none.


class VectorType(NamedTuple):
    """A database's name for a type, and the most values that it can index in a vector of it."""

    name: str
    most: int = _NO_LIMIT


class Database(NamedTuple):
    """``metrics`` has its names for those that it can search by.

    ``declaration`` says how to create a column or an index, given {type}, {size} and {metric}.
    """

    name: str
    types: Mapping[str, VectorType]
    metrics: Mapping[str, str]
    declaration: str
    exceptions: Mapping[str, str] = {}  # The declarations of types that need another.
    byte_limit: int = 127  # The greatest magnitude of an int8 value that it searches correctly.

    def can_search(self, dtype: str, size: int, metric: str) -> bool:
        return dtype in self.types and size <= self.types[dtype].most and metric in self.metrics

    def declared(self, dtype: str, size: int, metric: str) -> str:
        template = self.exceptions.get(dtype, self.declaration)
        return template.format(type=self.types[dtype].name, size=size, metric=self.metrics[metric])


def _types(most: int = _NO_LIMIT, **names: str) -> dict[str, VectorType]:
    return {dtype: VectorType(name, most) for dtype, name in names.items()}


def _metrics(
    euclidean: str, cosine: str, inner_product: str | None, hamming: str | None = None
) -> dict[str, str]:
    names = {"euclidean": euclidean, "cosine": cosine, "inner_product": inner_product}
    return {metric: name for metric, name in {**names, "hamming": hamming}.items() if name}


_ALL = (
    Database(
        "pgvector",
        _types(2000, float32="vector") | _types(4000, float16="halfvec") | _types(64000, bit="bit"),
        _metrics("<->", "<=>", "<#>", "<~>"),
        "a column of type {type}({size}), ordered by the operator {metric}",
    ),
    Database(
        "sqlite-vec",
        _types(8192, float32="float", int8="int8", bit="bit"),
        _metrics("l2", "cosine", None, "hamming"),
        "vec0(embedding {type}[{size}])",
        byte_limit=90,  # On Apple's processors, 0.1.9 squares a difference in 16 signed bits.
    ),
    Database(
        "qdrant",
        _types(65535, float32="float32", float16="float16", uint8="uint8"),
        _metrics("Euclid", "Cosine", "Dot"),
        '{{"size": {size}, "distance": "{metric}", "datatype": "{type}"}}',
    ),
    Database(
        "elasticsearch",
        _types(4096, float32="float", int8="byte") | _types(8 * 4096, bit="bit"),
        _metrics("l2_norm", "cosine", "max_inner_product", "l2_norm"),
        # Without "hnsw", Elasticsearch would quantize floats a second time.
        '{{"type": "dense_vector", "element_type": "{type}", "dims": {size}, '
        '"similarity": "{metric}", "index_options": {{"type": "hnsw"}}}}',
    ),
    Database(
        "milvus",
        _types(32768, float32="FLOAT_VECTOR", float16="FLOAT16_VECTOR", int8="INT8_VECTOR")
        | _types(8 * 32768, bit="BINARY_VECTOR"),
        _metrics("L2", "COSINE", "IP", "HAMMING"),
        'a field of DataType.{type} with dim={size}, and an index with metric_type="{metric}"',
    ),
    Database(
        "lancedb",
        _types(float32="float32", float16="float16", bit="uint8"),
        _metrics("l2", "cosine", "dot", "hamming"),
        # Its default index would quantize the values again.
        'a fixed-size list of {size} {type} values, indexed by HnswFlat(distance_type="{metric}") '
        "and searched with ef(100)",
        {
            "bit": "a fixed-size list of {size} / 8 bytes, indexed by "
            'IvfFlat(distance_type="{metric}")'
        },
    ),
    Database(
        "redis",
        _types(float32="FLOAT32", float16="FLOAT16", int8="INT8", uint8="UINT8"),
        _metrics("L2", "COSINE", "IP"),
        "VECTOR HNSW 8 TYPE {type} DIM {size} DISTANCE_METRIC {metric} EF_RUNTIME 100",
    ),
    Database(
        "duckdb",
        _types(float32="FLOAT"),
        _metrics("array_distance", "array_cosine_distance", "array_negative_inner_product"),
        "a column of type {type}[{size}], ordered by {metric}",
    ),
    Database(
        "faiss",
        _types(float32="float32", float16="QT_fp16", bit="bit")
        | _types(int8="QT_8bit_direct_signed", uint8="QT_8bit_direct"),
        _metrics("METRIC_L2", "METRIC_INNER_PRODUCT", "METRIC_INNER_PRODUCT", "hamming"),
        "faiss.IndexScalarQuantizer({size}, faiss.ScalarQuantizer.{type}, faiss.{metric})",
        {
            "float32": "faiss.IndexFlat({size}, faiss.{metric})",
            "bit": "faiss.IndexBinaryFlat({size})",
        },
    ),
    Database(
        "usearch",
        _types(float32="f32", float16="f16", int8="i8", bit="b1"),
        _metrics("l2sq", "cos", "ip", "hamming"),
        'usearch.index.Index(ndim={size}, metric="{metric}", dtype="{type}")',
    ),
)
DATABASES = {database.name: database for database in _ALL}

# What is assumed if the user names no database.
ANY_DATABASE = Database(
    "any database",
    {dtype: VectorType(dtype) for dtype in DTYPE_BITS},
    _metrics("euclidean", "cosine", "inner_product", "hamming"),
    "{size} {type} values, searched by {metric}",
)


def checked_database(name: object) -> Database:
    if name is None:
        return ANY_DATABASE
    spelled = name.lower().replace("_", "-") if isinstance(name, str) else name
    return DATABASES[checks.choice("database", spelled, DATABASES)]
