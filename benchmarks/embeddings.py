"""Real text embeddings, from three small models.

Passages are runs of 12 words of the GCIDE dictionary, in random order. The models are
all-MiniLM-L6-v2, by the sentence-transformers project; e5-small-v2, by Wang and others; and
WordLlama, by Lee Miller. Making minilm and layers takes about ten minutes on two cores, as does e5.
"""

import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np

_WORDS = 12
# The models' names on the Hugging Face hub.
_MINILM, _E5 = "sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"


def _package(name: str) -> Path:
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise SystemExit("this data set needs: pip install -r requirements/embeddings.txt")
    return Path(spec.origin).parent


def _passages(dictionary: str, count: int, step: int) -> list[str]:
    words = re.findall(r"[A-Za-z]{2,}", re.sub(r"\[[^\]]*\]|\\[^\\\n]*\\", " ", dictionary))
    starts = np.random.default_rng(0).permutation((len(words) - _WORDS) // step)[:count] * step
    return [" ".join(words[start : start + _WORDS]) for start in starts]


def minilm_passages(dictionary: str) -> list[str]:
    return _passages(dictionary, 42_000, _WORDS)


def wordllama_passages(dictionary: str) -> list[str]:
    """They start three words apart, so that many are near-copies."""
    return _passages(dictionary, 1_002_000, 3)


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def token_table() -> np.ndarray:
    path = _package("wordllama") / "weights/l2_supercat_256.safetensors"
    from safetensors.numpy import load_file

    (table,) = load_file(path).values()
    return table.astype(np.float32)


def wordllama(dictionary: str) -> np.ndarray:
    path = _package("wordllama") / "tokenizers/l2_supercat_tokenizer_config.json"
    from tokenizers import Tokenizer

    tokenizer, table = Tokenizer.from_file(str(path)), token_table()
    texts = wordllama_passages(dictionary)
    rows = np.empty((len(texts), table.shape[1]), np.float32)
    for start in range(0, len(texts), 10_000):
        batch = tokenizer.encode_batch(texts[start : start + 10_000], add_special_tokens=False)
        rows[start : start + 10_000] = unit(np.array([table[each.ids].mean(0) for each in batch]))
    return rows


def layers(dictionary: str) -> np.ndarray:
    """MiniLM's last four layers, mean-pooled and joined. The last is its usual embedding."""
    return _last_layers(_MINILM, minilm_passages(dictionary), 4)


def e5(dictionary: str) -> np.ndarray:
    """20,000 passages, and then 2,000 questions about them, which are unlike any passage."""
    passages = _passages(dictionary, 20_000, _WORDS)
    longest_words = (max(text.split(), key=len).lower() for text in passages[:2000])
    texts = [f"passage: {text}" for text in passages]
    texts += [f"query: what does {word} mean?" for word in longest_words]
    return unit(_last_layers(_E5, texts, 1))


def _last_layers(name: str, texts: list[str], count: int) -> np.ndarray:
    _package("transformers")
    import torch
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    by_length = np.argsort([len(ids) for ids in tokenizer(texts)["input_ids"]], kind="stable")
    rows = np.empty((len(texts), count * model.config.hidden_size), np.float32)
    with torch.inference_mode():
        for some in np.array_split(by_length, len(texts) // 100):
            batch = tokenizer([texts[at] for at in some], padding=True, return_tensors="pt")
            hidden = model(**batch, output_hidden_states=True).hidden_states
            states = torch.cat(hidden[-count:], dim=2)
            mask = batch["attention_mask"][:, :, None]
            rows[some] = (states * mask).sum(1) / mask.sum(1)
    return rows
