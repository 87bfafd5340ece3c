"""The sizes of codes that a comparison shows."""

from collections.abc import Callable, Sequence

from lowdim.comparing.methods import StorageMethod, StorageMethods
from lowdim.comparing.result import Choice
from lowdim.compressing.sizing import TYPICAL_BITS, CodeSizes
from lowdim.recall.sample import RecallTarget
from lowdim.recall.tuning import TuningSet


class CodeChoices:
    """Chooses sizes as `compress` does. ``measure`` reads all rows, and is told the attempt."""

    def __init__(
        self,
        sizes: CodeSizes,
        tuning: TuningSet,
        ways: StorageMethods,
        measure: Callable[[Sequence[StorageMethod], int], list[Choice]],
    ) -> None:
        self._sizes, self._tuning, self._ways, self._measure = sizes, tuning, ways, measure
        self._attempt = 0

    def beside(
        self, plain: Sequence[StorageMethod], targets: Sequence[RecallTarget]
    ) -> list[Choice]:
        """Measure the ``plain`` methods, and codes for each target and at the size of binary."""
        d, tuning = self._tuning.pool.shape[1], self._tuning
        self._sizes.choose_for_recall(max(self._sizes.fewest, TYPICAL_BITS * d // 8), tuning)
        sizes, fewest = {}, 0
        for target in targets:
            sizes[target] = fewest = self._sizes.least(tuning, target, fewest)
        tiny = self._way(-(-d // 8)) if -(-d // 8) < min(sizes.values()) else None
        fixed = [*plain, *filter(None, [tiny])]
        reached: dict[RecallTarget, Choice] = {}
        choices: list[Choice] = []
        while sizes:
            aims = {t: way for t, size in sizes.items() if (way := self._way(size, t.recall))}
            measured = self._measure([*fixed, *aims.values()], self._attempt)
            tried = dict(zip(aims, measured[len(fixed) :], strict=True))
            choices, fixed, self._attempt = choices + measured[: len(fixed)], [], self._attempt + 1
            reached |= {t: choice for t, choice in tried.items() if t.is_met_by(choice.recall)}
            # A size that missed its target is replaced by a larger one.
            failed = {t.retried(): sizes[t] for t in tried if t not in reached}
            sizes = {t: self._sizes.after(size, tuning, t) for t, size in failed.items()}
        others, codes = choices[: len(plain)], choices[len(plain) :]
        codes += self._under(others, reached)
        by_size = {each.n_bytes: each for each in [*codes, *reached.values()]}
        return [*others, *(by_size[size] for size in sorted(by_size, reverse=True))]

    def _way(self, size: int, recall: float | None = None) -> StorageMethod | None:
        """Codes of at most this size, if there are any that are smaller than the rows."""
        if size < self._sizes.fewest:
            return None
        encoder = self._sizes.encoder(size, fixed=not recall)
        options = {"recall": recall} if recall else {"n_bytes": size}
        return None if encoder.base is None else self._ways.codes(encoder, options)

    def _under(self, plain: Sequence[Choice], reached: dict[RecallTarget, Choice]) -> list[Choice]:
        """Where another method seems to win, measure codes that are a little smaller than it.

        Sizes of codes are chosen with a safety margin, which alone should not decide the winner.
        """
        rivals: dict[RecallTarget, StorageMethod] = {}
        for target, codes in reached.items():
            good = (each for each in plain if target.is_met_by(each.recall))
            best = min(good, key=lambda each: each.total_bytes, default=codes)
            size = codes.n_bytes * best.total_bytes // codes.total_bytes - 1
            if best.total_bytes < codes.total_bytes and (way := self._way(size)) and way.encoder:
                rivals |= {target: way} if self._tuning.recall(way.encoder) >= target.recall else {}
        measured = self._measure(list(rivals.values()), self._attempt)
        for target, choice in zip(rivals, measured, strict=True):
            if target.is_met_by(choice.recall):
                del reached[target]
        return measured
