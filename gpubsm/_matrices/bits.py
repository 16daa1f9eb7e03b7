"""Rows of zeros and ones, packed into words of 64 bits. Their products are exact counts."""

from typing import Any

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, rows_per_block
from gpubsm._support.machine import slices
from gpubsm._support.types import Array, Floats

WORD = np.dtype(np.uint64)
WORD_BITS = 8 * WORD.itemsize


def n_words(n_bits: int) -> int:
    """Return how many words hold so many bits."""
    return -(-n_bits // WORD_BITS)


def only_bits(features: Any) -> Any:
    """Say whether every feature is 0 or 1. The answer lies where the array does."""
    return ((features == 0) | (features == 1)).all()


def packed(features: Array) -> Array:
    """Return rows of zeros and ones as rows of words. The last word is filled up with zeros."""
    n_rows, n_bits = features.shape
    words = np.zeros((n_rows, n_words(n_bits)), WORD)
    for part in slices(n_rows, rows_per_block(n_bits)):
        octets = np.packbits(features[part] != 0, axis=1)
        words.view(np.uint8)[part, : octets.shape[1]] = octets
    return words


def bit_counts(words: Array) -> Floats:
    """Count the ones in each row, which is its squared length."""
    counts: Floats = np.bitwise_count(words).sum(axis=1, dtype=np.float64)
    return counts


def shared_bits(left: Array, right: Array, dtype: Any) -> Array:
    """Count the ones that each left row shares with each right row, which is their dot product.

    That is about as quick as BLAS on widened rows, and far quicker if one side has few rows.
    """
    width = left.shape[1]
    counts = np.empty((len(left), len(right)), dtype)
    counter = np.min_scalar_type(width * WORD_BITS)  # Narrow numbers are added sooner.
    for columns in slices(len(right), rows_per_block(width)):
        by_word = right[columns].T.copy()
        for rows in slices(len(left), BLOCK_CELLS // max(1, by_word.size)):
            shared = left[rows, :, None] & by_word
            counts[rows, columns] = np.bitwise_count(shared).sum(axis=1, dtype=counter)
    return counts
