"""Launches the Advanced Front End, which here gives the features of whole items, and no gradient."""

import torch
from torch import Tensor

from ...reference.afe.tables import BLOCK, BLOCKS_FOR_A_FRAME, N_FEATURES, tables
from . import native


def native_features(signal: Tensor, lengths: Tensor | None, is_wide_band: bool, equalize: bool) -> Tensor:
    """``(batch, samples)`` to ``(batch, N_FEATURES, frames)``."""
    table = tables()
    # In the order of Tables in csrc/extension/afe/afe.h.
    constants = (
        table.hann, table.hamming, table.wiener_bands, table.wiener_taps, table.cepstrum_bands,
        table.cosines[26 if is_wide_band else 23], table.equalizer_target, table.split_taps, table.upper_bands,
        table.joint_before, table.joint_after, table.joint_weights,
    )  # fmt: skip
    rows, lengths = native.dense_batch(signal[:, None], lengths)
    frames = max(signal.shape[1] // (BLOCK * (1 + is_wide_band)) - BLOCKS_FOR_A_FRAME + 1, 0)
    out, addresses = rows.new_empty(len(rows), N_FEATURES, frames), [each.data_ptr() for each in constants]
    native.kernel.afe(
        native.sequences(rows, lengths), addresses, is_wide_band, equalize, out.data_ptr(), torch.get_num_threads()
    )
    return out
