"""Near-duplicates on a cluster. The bins are the buckets of hash tables over random signs.

`search.signatures` gives the chance that a close pair shares a bucket, and the search in a bag has
its own. They draw apart, so the recall is their product.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim.coding.centering import Centering, centering_for
from lowdim.distances import metrics
from lowdim.distances.copies import surplus_copies
from lowdim.files.plumbing import cluster, filtering
from lowdim.files.plumbing.passes import write_parts
from lowdim.files.shuffled.job import Bag, ClusterJob, ResultWriter, Routed
from lowdim.files.shuffled.runs import Run, Stretch, in_batches, read_stretches
from lowdim.neighbors.dropping import Deduplication, drop_by_pairs
from lowdim.neighbors.groups import components, find_groups
from lowdim.neighbors.pair_search import PairCriteria, PairSearch
from lowdim.neighbors.stacked import StackedRows
from lowdim.search.radius import Pairs, gathered
from lowdim.search.signatures import Bands, Signer, chance_of_one_key, table_keys

_MOST_PAIRS = 2**21  # That one task lists or merges.
_SAMPLE_ROWS = 8192
_MOST_KEY_BITS, _MOST_TABLES = 16, 64
_TABLE_MISSES = 0.8  # Of the misses that are allowed, those that the tables may cause.
_SHORT_SHARE = 0.1  # Over the buckets of a table: the share of the rows that go into all of them.
_SEED_STEP = 2**32  # Sets the seeds of the tables apart from that of the bags.


class _SignTables(NamedTuple):
    """Two rows that are far from the centre and close to each other are at a small angle there.

    A row that is not, since it is nearer than ``least_length``, goes into every bucket of the first
    table. One table with no key bits is a single bin.
    """

    centering: Centering
    bands: Bands
    least_length: float
    chance: float  # That a close pair shares a bucket.
    seed: int

    @property
    def n_bins(self) -> int:
        return self.bands.n_tables << self.bands.key_bits

    def place(self, X: Array, rows: Array) -> tuple[Array, Array]:
        """Some ``rows`` of ``X``, rising, each as often as it has bins; and those bins."""
        if not self.bands.key_bits:
            return rows, 0 * rows
        directions, lengths, _, _ = self.centering.split(X)
        signer, size = Signer(X.shape[1], self.bands.n_bits, self.seed), 2**self.bands.key_bits
        is_long = (lengths[rows] >= self.least_length) & (lengths[rows] < 1e100)
        long, short = rows[is_long], rows[~is_long]
        keys = np.array(list(table_keys(signer.signatures(directions), long, self.bands)), np.int64)
        keys += size * np.arange(len(keys))[:, np.newaxis]
        rows = np.append(np.tile(long, len(keys)), np.repeat(short, size))
        order = np.argsort(rows, kind="stable")
        return rows[order], np.append(keys, np.tile(np.arange(size), len(short)))[order]


class _Asked(NamedTuple):
    criteria: PairCriteria  # For one bag.
    wanted: str  # "pairs", "groups" or "drop"
    most_pairs: int
    stays: Array | None = None  # If given, a bit for each row. The others are left out.


class FoundPairs(NamedTuple):
    """What was found. ``labels`` has the group of each of the ``members``, which are in a pair."""

    n_pairs: int
    counted_all: bool
    members: Array
    labels: Array


class ClusterDuplicates:
    """Call one of the methods, which write the output."""

    def __init__(self, job: ClusterJob, criteria: PairCriteria) -> None:
        self._job, self._tables = job, _cheapest_tables(job, criteria)
        self._most_pairs = int(job.growth * _MOST_PAIRS)
        self._criteria = criteria._replace(recall=min(1.0, criteria.recall / self._tables.chance))

    def write_pairs(self) -> FoundPairs:
        runs, _, _ = self._found("pairs")
        is_small = self._criteria.radius <= float(np.finfo(np.float32).max)
        columns = partial(_pair_columns, float_type(self._job.source.dtype) if is_small else float)
        done = self._job.write_tables(columns, self._batches(runs), ["first", "second"])
        return _outcome(done, counted_all=True)

    def write_groups(self) -> FoundPairs:
        runs, crowded, has_copies = self._found("groups")
        done = cluster.results(
            self._job.client, "Merging", _links_in, [(b,) for b in self._batches(runs)]
        )
        outcome = _outcome(list(done), counted_all=not (crowded or has_copies))
        order = np.argsort(outcome.labels, kind="stable")
        items = np.array_split(order, 1 + len(order) // _MOST_PAIRS)
        tables = [{"group": outcome.labels[each], "id": outcome.members[each]} for each in items]
        self._job.write_tables(_as_they_are, tables, ["id"])
        return outcome

    def write_kept_rows(self) -> int:
        """Returns how many rows were dropped.

        A crowded bag gives only one pair for each row that it would drop by itself. Among all rows
        the other end may be dropped too, so those bags are asked again about the rows that stay.
        """
        job, (runs, crowded, _) = self._job, self._found("drop")
        while True:
            stays, tasks = np.ones(job.source.n_rows, bool), [(b,) for b in self._batches(runs)]
            for pairs in cluster.results(job.client, "Dropping rows", _distinct_pairs, tasks):
                drop_by_pairs(stays, pairs.j, pairs.i)
            asked = _Asked(self._criteria, "drop", self._most_pairs, np.packbits(stays))
            done = job.search(_search, crowded, asked, job.write_results)
            more = [run for run, _ in done if run.starts[-1]]
            if not more:
                break
            runs += more
        files = list(zip(job.parts, np.split(stays, job.firsts[1:-1]), strict=True))
        write_parts(
            job.client, f"Writing {job.target.name}", job.target, filtering.write_rows, files
        )
        return len(stays) - int(np.count_nonzero(stays))

    def _found(self, wanted: str) -> tuple[list[Run], list[Bag], bool]:
        """Runs of pairs, the crowded bags, and whether any copies were set aside."""
        job = self._job
        bags, copies = job.bags(partial(_route, self._tables, wanted), self._tables.n_bins)
        asked = _Asked(self._criteria, wanted, self._most_pairs)
        done = job.search(_search, bags, asked, job.write_results)
        crowded = [bag for bag, (_, is_crowded) in zip(bags, done, strict=True) if is_crowded]
        return copies + [run for run, _ in done], crowded, bool(copies)

    def _batches(self, runs: list[Run]) -> list[list[Stretch]]:
        return list(in_batches(runs, self._most_pairs))


def _cheapest_tables(job: ClusterJob, criteria: PairCriteria) -> _SignTables:
    """Those that put the fewest rows in bags, as judged from a sample under other signs."""
    n, d, metric = job.source.n_rows, job.source.n_features, criteria.metric
    whole = _SignTables(Centering(metric, 0, np.zeros(d)), Bands(0, 1, 0), 0, 1, criteria.seed)
    if n <= job.bag_rows or (criteria.recall == 1 and criteria.limit):
        return whole
    size = min(n, _SAMPLE_ROWS, job.bag_rows)
    X = job.rows.take(np.sort(random_rows(n, size, criteria.seed, 20)))

    def cost(tables: _SignTables) -> float:
        sizes = np.bincount(tables.place(X, np.arange(size))[1]) * (n / size)
        return float(sizes @ job.copies_needed(sizes))

    best = min([whole, *_possible_tables(job, criteria, X)], key=cost)
    return best._replace(seed=randomness.next_seed(criteria.seed, _SEED_STEP))


def _possible_tables(job: ClusterJob, criteria: PairCriteria, X: Array) -> Iterator[_SignTables]:
    centering = centering_for(X, criteria.metric)
    reach = math.ldexp(metrics.to_euclidean(criteria.limit, criteria.metric), -centering.exponent)
    lengths = centering.split(X).lengths
    fewest_bits = int(math.log2(job.source.n_rows / job.bag_rows))
    most_bits = min(fewest_bits + 4, _MOST_KEY_BITS)
    for key_bits in range(min(max(1, fewest_bits), most_bits), most_bits + 1):
        if not criteria.limit:  # Identical rows have the same signs.
            yield _SignTables(centering, Bands(key_bits, 1, 0), 0, 1, criteria.seed)
            continue
        least = float(np.quantile(lengths, _SHORT_SHARE / 2**key_bits, method="lower"))
        if not 2 * least > max(reach, 1e-100):
            continue
        miss = 1 - chance_of_one_key(2 * math.asin(reach / (2 * least)), key_bits)
        for n_tables in range(1, _MOST_TABLES + 1):
            if miss**n_tables <= _TABLE_MISSES * (1 - criteria.recall):
                bands = Bands(key_bits, n_tables, 0)
                yield _SignTables(centering, bands, least, 1 - miss**n_tables, criteria.seed)
                break


def _route(tables: _SignTables, wanted: str, numbers: Array, X: Array) -> Routed:
    surplus, firsts = surplus_copies(X[:0] if wanted == "pairs" else X, 1)
    found = None
    if surplus.size:
        # A copy is dropped whether its first row stays or not, as by a pair with itself.
        earlier = surplus if wanted == "drop" else firsts[:, 0]
        found = numbers[earlier], numbers[surplus], np.zeros(len(surplus))
    return Routed(*tables.place(X, np.delete(np.arange(len(X)), surplus)), found)


def _search(name: str, bag: Bag, asked: _Asked, write: ResultWriter) -> tuple[Run, bool]:
    """A bag's pairs, and whether it is so crowded that they are only those that matter in it."""
    criteria, wanted, most_pairs, stays = asked
    numbers, X = read_stretches(bag.stretches)
    if stays is not None:
        is_left = (stays[numbers >> 3] >> (7 - (numbers & 7)) & 1).astype(bool)
        numbers, X, bag = numbers[is_left], X[is_left], Bag([])
    rows, members = StackedRows([("the input", X)], criteria.metric), np.arange(len(X))
    search = PairSearch(rows, criteria, members)
    if not (is_crowded := search.is_crowded(members, most_pairs)):
        searches = [search]
        if bag.n_first is not None:
            owned = (
                each
                for each, owns in zip(np.split(members, [bag.n_first]), bag.owns, strict=True)
                if owns
            )
            searches = [PairSearch(rows, criteria, each) for each in owned]
            searches.append(PairSearch(rows, criteria, members, bag.n_first))
        later, earlier, distances = gathered(each.all_pairs() for each in searches)
    elif wanted == "drop":
        later, earlier, distances = Deduplication(rows, criteria).reasons()
    elif wanted == "groups":
        later, earlier, distances = _to_first_rows(members, find_groups(rows, criteria).labels)
    else:
        raise ValueError(
            f"radius {criteria.radius:g} matches too many pairs to list, over {most_pairs:,} among "
            f"{len(X):,} of the rows; choose a smaller radius, or give --groups or --drop"
        )
    return write(name, [numbers[earlier], numbers[later], distances]), is_crowded


def _to_first_rows(members: Array, labels: Array) -> Pairs:
    """A pair from each row to the first of its group, with no distance."""
    firsts = members[np.unique(labels, return_index=True)[1]][labels]
    return Pairs(members, firsts, np.zeros(len(members))).where(members != firsts)


def _groups_of(i: Array, j: Array) -> tuple[Array, Array]:
    """The rows that are in some pairs, and their groups, in the order of their first rows."""
    members, ends = np.unique(np.append(i, j), return_inverse=True)
    return members, components(len(members), *ends.reshape(2, -1))


def _distinct_pairs(stretches: list[Stretch]) -> Pairs:
    """Sorted by the earlier row i, and then by j."""
    pairs = Pairs(*read_stretches(stretches))
    pairs = pairs.where(np.lexsort((pairs.j, pairs.i)))
    return pairs.where((np.diff(pairs.i, prepend=-1) != 0) | (np.diff(pairs.j, prepend=-1) != 0))


def _links(pairs: Pairs) -> tuple[int, Pairs]:
    """How many pairs there are, and as few as give the same groups."""
    return len(pairs.i), _to_first_rows(*_groups_of(pairs.i, pairs.j))


def _links_in(stretches: list[Stretch]) -> tuple[int, Pairs]:
    return _links(_distinct_pairs(stretches))


def _pair_columns(dtype: Any, stretches: list[Stretch]) -> tuple[dict[str, Array], Any]:
    i, j, distances = pairs = _distinct_pairs(stretches)
    return {"first": i, "second": j, "distance": distances.astype(dtype)}, _links(pairs)


def _as_they_are(columns: dict[str, Array]) -> tuple[dict[str, Array], None]:
    return columns, None


def _outcome(done: list[tuple[int, Pairs]], *, counted_all: bool) -> FoundPairs:
    i, j, _ = gathered(links for _, links in done)
    return FoundPairs(sum(count for count, _ in done), counted_all, *_groups_of(i, j))
