"""Audits decoded rows, has what fails repaired, and audits again until nothing does."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sources import RowSource
from lowdim._core.errors import GuaranteeError
from lowdim._core.running import progress
from lowdim.auditing.checking import AuditSettings, RowSample
from lowdim.auditing.result import Audit, with_part_of_the_risk
from lowdim.auditing.scan import PairScan, scan_all
from lowdim.auditing.tally import RatioTally
from lowdim.compressing.repairing import Repairer
from lowdim.distances.metrics import normalized
from lowdim.distances.points import Points
from lowdim.distances.tiles import tile_pairs

_KEPT_PAIRS = 50_000  # The most pairs on each side of the band that one scan hands over for repair.
_SPARE_PAIRS = 1000  # Extremes inside the band, kept for when those outside have been repaired.
_FEWEST_SCREENED = 200  # Fewer repaired rows do not repay rounding all the others.
_RESCAN_SHARE = 0.25  # If more of the rows than this have changed, all pairs are scanned anew.
_MOST_SAMPLES = 10


def verify_all(source: RowSource, repairer: Repairer, check: AuditSettings) -> Audit:
    """The audit of all pairs, once none is outside. After a repair only its rows are scanned."""
    n = source.n_rows
    everything = np.arange(n)
    X = normalized(source.take(everything), repairer.coded.encoder.metric)
    X = np.array(X)  # `_scan_rows` writes to it, and it may be the user's.
    x, Y = Points(X), repairer.coded.decode(everything)
    tally = scan_all(x, Points(Y, "Y"), _new_tally(check))
    while tally.n_outside:
        outside = (tally.ratios < tally.band[0]) | (tally.ratios > tally.band[1])
        rows = np.flatnonzero(repairer.watch(tally.rows[outside]))
        if not rows.size:
            i, j = tally.rows[outside][0]
            raise GuaranteeError(f"rows {i} and {j} are outside eps, and no more bytes repair them")
        if len(rows) > _RESCAN_SHARE * n:
            Y = repairer.coded.decode(everything)
        else:
            old = check.tally()
            _scan_rows(X, Y, rows, old)
            Y[rows] = repairer.coded.decode(rows)
            if _subtract(tally, old, rows):
                _scan_rows(X, Y, rows, tally)
                continue
        tally = scan_all(x, Points(Y, "Y"), _new_tally(check))
    return check.summarise(x, Points(Y, "Y"), tally)


def verify_sample(
    source: RowSource, repairer: Repairer, check: AuditSettings, draws: Iterator[int]
) -> Audit:
    """The audit of a sample in which no pair is outside. One that led to a repair is not reused.

    ``draws`` numbers the samples of the whole run. Drawing until one is clean would overstate its
    confidence, so sample t may mislead with only 1/((t + 1)(t + 2)) of the stated chance.
    """
    metric = repairer.coded.encoder.metric
    for draw in itertools.islice(draws, _MOST_SAMPLES):
        fresh = check._replace(seed=randomness.next_seed(check.seed, draw))
        sample = RowSample(
            fresh, source.n_rows, (16 if metric == "cosine" else 8) * source.n_features
        )
        X = normalized(source.take(sample.rows), metric)
        audit = sample.audit(X, repairer.coded.decode(sample.rows))
        if not audit.n_violations:
            return with_part_of_the_risk(audit, 1 / ((draw + 1) * (draw + 2)))
        repairer.watch(np.array(audit.worst_pairs[: audit.n_violations]))
    raise SampleFailedError


class SampleFailedError(Exception):
    """Every sample had a pair outside, so failures are common, and the base codec is too small."""


def _new_tally(check: AuditSettings) -> RatioTally:
    band = check.tally().band
    return RatioTally(band, _KEPT_PAIRS, safe_band=band, spare=_SPARE_PAIRS)


def _scan_rows(X: Array, Y: Array, rows: Array, tally: RatioTally) -> None:
    """Add the pairs that have one of some rising rows. Meanwhile, those are swapped to the top."""
    count, order = len(rows), np.arange(len(X))
    late, early = rows[rows >= count], np.setdiff1d(order[:count], rows)
    order[early], order[late] = late, early
    moved = np.concatenate([early, late])

    def swap() -> None:
        X[moved], Y[moved] = X[order[moved]], Y[order[moved]]
        tally.rows = np.sort(order[tally.rows], axis=1)

    swap()
    scan = PairScan(Points(X), Points(Y, "Y"), tally, screened=count >= _FEWEST_SCREENED)
    n_pairs = math.comb(len(X), 2) - math.comb(len(X) - count, 2)
    with progress.stage("Checking the repaired rows", n_pairs) as advance:
        for first, second in tile_pairs(len(X), cut=count):
            if first.start < count:
                advance(scan.add_tile(first, second))
    scan.finish()
    swap()


def _subtract(tally: RatioTally, old: RatioTally, rows: Array) -> bool:
    """Take out the pairs of some rows, whose tally is ``old``.

    Tells whether the tally still knows the extremes of the others.
    """
    tally.n_checked -= old.n_checked
    tally.n_identical -= old.n_identical
    tally.n_outside -= old.n_outside
    tally.add_bins(old.bins, -old.counts)
    return tally.forget(np.asarray(np.isin(tally.rows, rows).any(axis=1)))
