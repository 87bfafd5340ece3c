from collections.abc import Callable
from enum import Enum
from typing import TypeAlias, overload

from lowdim._core.arrays.rows import Array

_Csr: TypeAlias = tuple[Array, Array, Array]
_Tile: TypeAlias = tuple[Array, Array, Array, float, float]

N_BINS: int
BIN_SHIFT: int

def supported_isas() -> list[str]: ...
def isa() -> str: ...
def set_isa(name: str, /) -> None: ...
def draw(
    seed: int, stream: int, indices: Array, scale: float, out: Array, threads: int, /
) -> None: ...
def hadamard(
    schedule: tuple[Array, Array, Array, Array],
    rows: Array,
    out: Array,
    scale: float,
    transposed: bool,
    threads: int,
    /,
) -> bool: ...

FOLD_BLOCK: int

def fold(
    seed: int,
    stream: int,
    parts: list[tuple[Array, bool]],
    n_stripes: int,
    sums: Array,
    threads: int,
    /,
) -> None: ...
def scatter(rows: Array, words: Array, out: Array, threads: int, /) -> None: ...
def rademacher(seed: int, stream: int, rows: _Csr, out: Array, threads: int, /) -> None: ...
def sparse(
    seed: int, stream: int, n_nonzeros: int, rows: _Csr, out: Array, threads: int, /
) -> None: ...
def product(rows: _Csr, block: Array, first: int, out: Array, threads: int, /) -> None: ...
def centre(
    rows: Array, middle: Array, scale: float, out: Array, norms: Array, threads: int, /
) -> None: ...
def sparse_gram(rows: _Csr, columns: _Csr, out: Array, threads: int, /) -> None: ...
def pairs(
    a: Array | _Csr,
    b: Array | _Csr,
    i: Array,
    j: Array,
    values: Array,
    exponents: Array,
    threads: int,
    /,
) -> None: ...
def sift(
    x: _Tile,
    y: _Tile,
    keep: tuple[float, float],
    band: tuple[float, float],
    pending: Array,
    tallies: Array,
    /,
) -> None: ...

TREE_SHAPE: tuple[int, int, int, int, int]
SIGNS_EACH: int

def select(tile: _Tile, limits: Array, tighten: bool, flags: Array, threads: int, /) -> None: ...
def coordinates(
    rows: Array,
    unit: float,
    mean: Array,
    basis: Array,
    heads: Array,
    stages: Array,
    threads: int,
    /,
) -> None: ...
def bounded(
    tree: tuple[Array, ...],
    rows: Array,
    queries: tuple[Array, ...],
    factors: Array,
    unit: float,
    budget: float,
    work: Array,
    best: Array,
    join: tuple[float, int, Array] | None,
    allowed: Array | None,
    tie: float,
    threads: int,
    /,
) -> int: ...

CODE_SHAPE: tuple[int, int, int, int]
DENSE_SHAPE: tuple[int, int]
_Layout: TypeAlias = tuple[Array, Array, Array, int]
_Join: TypeAlias = tuple[Array, float, int, Array, Array, Array]

def directions(
    rows: Array,
    unit: float,
    centre: Array,
    normalise: bool,
    out: Array,
    lengths: Array,
    offsets: Array | None,
    zero: Array,
    threads: int,
    /,
) -> None: ...
def dense(rows: Array, strips: Array, accumulate: bool, out: Array, threads: int, /) -> None: ...

_EncodeTables: TypeAlias = tuple[bool, float, Array, Array]

def encode(
    layout: _Layout,
    tables: _EncodeTables,
    directions: Array,
    lengths: Array,
    zero: Array,
    words: Array,
    scalars: Array,
    threads: int,
    /,
) -> None: ...
def encode_into(
    store: Store, at: int, row: Array, row_map: tuple[float, Array, float, Array, _EncodeTables], /
) -> bool: ...
def decode(
    layout: _Layout, words: Array, scalars: Array, out: Array, lengths: Array, threads: int, /
) -> None: ...
def join_buckets(
    entries: Array,
    rows: Array,
    signatures: Array,
    key_bits: int,
    earlier_bits: int,
    join: _Join,
    threads: int,
    /,
) -> int: ...
def search_postings(
    rows: _Csr,
    columns: _Csr,
    queries: _Csr,
    squares: tuple[Array, Array, Array] | None,
    slack: float,
    allowed: Array | None,
    best: Array,
    join: _Join | None,
    tie: float,
    threads: int,
    /,
) -> int: ...

class Meeting(Enum):
    QUERIES = 0
    CENTRES = 1
    ONE_WAY = 2
    BOTH_WAYS = 3
    ONE_GROUP = 4

def fill_lists(
    visitors: tuple[Array, Array, Array],
    members: tuple[Array, Array, Array],
    tasks: Array,
    meeting: Meeting,
    lists: tuple[Array, Array, Array],
    threads: int,
    /,
) -> None: ...

class Store:
    n_with_terms: int
    n_with_lengths: int
    @overload
    def __init__(
        self,
        layout: _Layout,
        metric: int,
        records: tuple[Array, Array, Array, int],
        lines: tuple[Array, Array, Array, float] | None,
        cells: tuple[Array, Array, float] | None,
        terms: Array,
        lengths: Array,
        n_with_terms: int,
        n_with_lengths: int,
    ) -> None: ...
    @overload
    def __init__(
        self,
        layout: _Layout,
        metric: int,
        blocks: tuple[Array, Array, Array | None],
        lengths: Array,
    ) -> None: ...
    def derive_terms(self, n_rows: int, threads: int, /) -> None: ...
    def derive_lengths(self, n_rows: int, threads: int, /) -> None: ...
    def read(self, rows: Array, words: Array, threads: int, /) -> None: ...
    def write(
        self,
        first: int,
        words: Array,
        scalars: Array,
        offsets: Array | None,
        cells: Array | None,
        /,
    ) -> None: ...
    def largest_errors(self, first: int, stop: int, /) -> tuple[float, float]: ...

class IdTable:
    def __init__(self, blank: bytes, /) -> None: ...
    def find(
        self,
        values: Array,
        edges: Array | None,
        wanted_values: Array,
        wanted_edges: Array | None,
        rows: Array,
        /,
    ) -> int: ...

class Scan(Enum):
    NONE = 0
    LINES = 1
    FULL = 2

class Index:
    def __init__(
        self,
        store: Store,
        n_rows: int,
        query_map: tuple[int, Array, Array | Callable[[Array], Array] | None, float],
        graph: tuple[Array, Array, bool] | None = None,
    ) -> None: ...
    @property
    def n_rows(self) -> int: ...
    def search(
        self,
        queries: Array,
        values: Array,
        rows: Array,
        threads: int,
        allowed: tuple[Array, int] | None = None,
        effort: tuple[float, int, int, int, int] | None = None,
        scan: Scan = Scan.FULL,
        originals: Array | None = None,
        calibration: tuple[float, float, Array] | None = None,
        limits: Array | None = None,
        hidden: Array | None = None,
        tie: float = 0.0,
    ) -> tuple[int, int] | None: ...
    def join(self, queries: Array, originals: Array, join: _Join, threads: int, /) -> int: ...

class EdgeJournal:
    def undo(self) -> None: ...

class Linker:
    def __init__(self, store: Store, n_rows: int, length_power: float, /) -> None: ...
    def visit_cells(
        self,
        other: Linker,
        visitors: Array,
        members: Array,
        tasks: Array,
        nearest: Array,
        squares: Array,
        threads: int,
        /,
    ) -> None: ...
    def link(
        self,
        rows: Array,
        candidates: Array,
        edges: Array,
        fallback: int,
        most_chosen: int,
        slack: float,
        threads: int,
        journal: EdgeJournal | None,
        /,
    ) -> None: ...

SCREEN_SHAPE: tuple[int, int]

_Rounded: TypeAlias = tuple[Array, ...]
_RoundedTile: TypeAlias = tuple[_Rounded, _Rounded, int, bool, float, float]

def round_rows(
    rows: Array,
    centre: Array,
    unit: float,
    directions: Array,
    is_bytes: bool,
    panel: int,
    out: _Rounded,
    threads: int,
    /,
) -> None: ...
def rows_from_panels(panels: Array, depth: int, rows: Array, threads: int, /) -> None: ...
def screen(
    x: _RoundedTile,
    y: _RoundedTile,
    keep: tuple[float, ...],
    band: tuple[float, ...],
    pending: Array,
    tallies: Array,
    /,
) -> None: ...
def read_bits(bits: Array, places: Array, out: Array, /) -> None: ...
def clear_bits(bits: Array, places: Array, /) -> int: ...
def hash_spans(
    low: int, high: int, data: Array, starts: Array, ends: Array, out: Array, threads: int, /
) -> None: ...
def hash_integers(
    low: int, high: int, bits: Array, signed: bool, out: Array, threads: int, /
) -> None: ...
def hash_list(low: int, high: int, keys: list[object], first: int, out: Array, /) -> int: ...
def count(
    classic: bool,
    depth: int,
    coefficients: Array,
    hashes: Array,
    weights: Array | None,
    undo: bool,
    counters: Array,
    threads: int,
    /,
) -> bool: ...
