"""The sizes of codes that a comparison shows."""

import itertools
from collections.abc import Callable, Sequence

from lowdim.comparing.result import Choice
from lowdim.comparing.ways import Way, Ways
from lowdim.compressing.bench import Bench
from lowdim.compressing.sizing import Demand, Ladder, best_design, least_size, next_size

_TYPICAL_BITS = 3  # A coordinate, at which designs are compared.


class CodeSizes:
    """Chooses sizes on a bench as `compress` does. Each call of ``measure`` reads all the rows."""

    def __init__(
        self,
        ladder: Ladder,
        bench: Bench,
        demands: Sequence[Demand],
        ways: Ways,
        measure: Callable[[Sequence[Way]], list[Choice]],
    ) -> None:
        self._ladder, self._bench, self._ways, self._measure = ladder, bench, ways, measure
        self._demands, self._k = {each.recall: each for each in demands}, demands[0].n_neighbors

    def beside(self, plain: Sequence[Way]) -> list[Choice]:
        """Measure the plain ways, and codes: for each recall, and at the size of binary."""
        ladder, d = self._ladder, self._bench.pool.shape[1]
        best_design(ladder, self._bench, max(ladder.fewest, _TYPICAL_BITS * d // 8), self._k)
        sizes, fewest = {}, ladder.fewest
        for recall, demand in self._demands.items():
            sizes[recall] = fewest = least_size(ladder, self._bench, demand, fewest)
        tiny = self._way(-(-d // 8)) if -(-d // 8) < min(sizes.values()) else None
        aims = self._aims(sizes)
        fixed = [*plain, *filter(None, [tiny])]
        measured = self._measure([*fixed, *aims.values()])
        others, codes = measured[: len(plain)], measured[len(plain) : len(fixed)]
        reached = self._reached(sizes, dict(zip(aims, measured[len(fixed) :], strict=True)))
        codes += self._under(others, reached)
        by_size = {each.n_bytes: each for each in [*codes, *reached.values()]}
        return [*others, *(by_size[size] for size in sorted(by_size, reverse=True))]

    def _way(self, size: int, recall: float | None = None) -> Way | None:
        """Codes of at most this size, if there are any that are smaller than the rows."""
        if (
            size < self._ladder.fewest
            or (scheme := self._ladder.scheme(size, fixed=not recall)).base is None
        ):
            return None
        return self._ways.codes(scheme, {"recall": recall} if recall else {"n_bytes": size})

    def _aims(self, sizes: dict[float, int]) -> dict[float, Way]:
        return {recall: way for recall, size in sizes.items() if (way := self._way(size, recall))}

    def _reached(self, sizes: dict[float, int], tried: dict[float, Choice]) -> dict[float, Choice]:
        """For each recall, codes that show it. Those that fall short give way to larger ones."""
        reached: dict[float, Choice] = {}
        for attempt in itertools.count():
            reached |= {recall: each for recall, each in tried.items() if each.recall.low >= recall}
            if not (short := [recall for recall in tried if recall not in reached]):
                break
            for recall in short:
                demand = self._demands[recall].raised(recall, tried[recall].recall.low)
                self._demands[recall] = demand
                sizes[recall] = next_size(self._ladder, self._bench, demand, sizes[recall], attempt)
            aims = self._aims({recall: sizes[recall] for recall in short})
            tried = dict(zip(aims, self._measure(list(aims.values())), strict=True))
        return reached

    def _under(self, plain: Sequence[Choice], reached: dict[float, Choice]) -> list[Choice]:
        """Where a plain way seems to win, codes that are a little smaller than it.

        A size is chosen with room to spare, and a plain way should not win by that room alone.
        """
        rivals: dict[float, Way] = {}
        for recall, codes in reached.items():
            good = (each for each in plain if each.recall.low >= recall)
            best = min(good, key=lambda each: each.total_bytes, default=codes)
            size = codes.n_bytes * best.total_bytes // codes.total_bytes - 1
            if best.total_bytes < codes.total_bytes and (way := self._way(size)) and way.scheme:
                hopeful = self._bench.shares(way.scheme, self._k).mean() >= recall
                rivals |= {recall: way} if hopeful else {}
        measured = self._measure(list(rivals.values()))
        for recall, choice in zip(rivals, measured, strict=True):
            if choice.recall.low >= recall:
                del reached[recall]
        return measured
