"""The numbers that a saved or pickled object must give in every release."""

import numpy as np

import lowdim
from lowdim import files


def probe(n, d):
    return (np.arange(n * d).reshape(n, d) ** 2 % 17 - 8).astype(float)


def flat(*parts):
    return np.concatenate([np.ravel(part) for part in parts]).astype(float).tolist()


def answer(loaded):
    if isinstance(loaded, files.Applied):
        return flat(answer(loaded.projection), loaded.shape)
    if isinstance(loaded, files.Contents):
        return flat(loaded.vectors[:2], loaded.columns["id"].to_pylist())
    if isinstance(loaded, files.Decompressed):
        return flat(loaded.shape)
    if isinstance(loaded, files.Duplicates):
        return flat(loaded.n_points, loaded.n_pairs, loaded.n_groups, loaded.radius, loaded.recall)
    if isinstance(loaded, files.FileReduction):
        return flat(loaded.shape, *map(answer, (loaded.projection, loaded.plan, loaded.audit)))
    if isinstance(loaded, lowdim.Choice):
        return flat(loaded.n_bytes, loaded.total_bytes, answer(loaded.recall), loaded.distortion)
    if isinstance(loaded, lowdim.Projection):
        return loaded.transform(probe(2, loaded.n_features)).tolist()
    if isinstance(loaded, lowdim.Quantizer):
        rows = probe(2, loaded.n_features)
        curve = [] if loaded.distance_error is None else loaded.original_distances([0, 50, 900])
        maps = loaded.transform(rows), loaded.transform_queries(rows)
        return flat(*maps, loaded.n_components, curve)
    if isinstance(loaded, lowdim.NeighborGraph):
        return flat(loaded.to_sparse().toarray(), answer(loaded.recall))
    if isinstance(loaded, lowdim.Quantization):
        return flat(answer(loaded.quantizer), answer(loaded.recall))
    if isinstance(loaded, lowdim.NeighborIndex):
        return np.hstack(loaded.search(probe(2, loaded.n_features) + 0.3, 3)).tolist()
    if isinstance(loaded, lowdim.Codes):
        return flat(loaded.decode(slice(7))[:, :6], *loaded.search(probe(2, loaded.n_features), 2))
    if isinstance(loaded, lowdim.GridLSH):
        rows = probe(2, loaded.n_features)
        return [
            *(loaded.hash(rows)[0] >> 32).tolist(),
            *np.concatenate(loaded.query(rows)).tolist(),
        ]
    if isinstance(loaded, lowdim.F2Sketch):
        loaded.update([*range(300), "é"], 2.5)
        return [loaded.f2().value]
    if isinstance(loaded, lowdim.Plan):
        return [loaded.n_components, loaded.eps, loaded.delta, loaded.n_points]
    if isinstance(loaded, lowdim.Estimate):
        return [loaded.value, loaded.low, loaded.high, loaded.delta]
    if isinstance(loaded, lowdim.Audit):
        return flat(loaded.n_violations, loaded.worst_pairs, loaded.worst_ratios, *loaded.histogram)
    if isinstance(loaded, lowdim.Reduction):
        parts = (loaded.projection, loaded.plan, loaded.audit, loaded.holdout)
        return flat(loaded.embedding[:2], *(answer(part) for part in parts if part is not None))
    if isinstance(loaded, lowdim.Compression):
        return flat(answer(loaded.codes), answer(loaded.recall), loaded.bytes_after)
    if isinstance(loaded, lowdim.Comparison):
        return flat(*([each.total_bytes, *answer(each.recall)] for each in loaded.choices))
    if isinstance(loaded, lowdim.GuaranteeError):
        return list(str(loaded).encode())
    transformed = loaded.transform(probe(2, loaded.n_features_in_))
    return flat(transformed.toarray() if hasattr(transformed, "toarray") else transformed)
