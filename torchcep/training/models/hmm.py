"""Whole-word, left-to-right GMM-HMMs that share a silence model, and their beam decoder."""

import math

import torch
from torch import Tensor, nn

from ...analysis import combine_models, wiener_offsets
from ...ops.reference.sequences import frame_numbers
from ..config import Model

_QUIET_SHARE = 0.3
# Clips whose noise is within this much in mean log energy (6.5 dB) share one compensated model.
_NOISE_STEP = 1.5
_PAIRS_AT_ONCE = 4096


class Mixtures:
    """Diagonal Gaussian mixtures, ``(states, mixtures, features)``, as a linear function of ``[x, x * x, 1]``."""

    def __init__(self, log_weights: Tensor, means: Tensor, variances: Tensor) -> None:
        constant = log_weights - ((2 * math.pi * variances).log() + means * means / variances).sum(-1) / 2
        self._coefficients = torch.cat([means / variances, -0.5 / variances, constant[..., None]], -1)

    @staticmethod
    def moments(frames: Tensor) -> Tensor:
        return torch.cat([frames, frames * frames, torch.ones_like(frames[..., :1])], -1)

    def components(self, moments: Tensor, states: Tensor | slice = slice(None)) -> Tensor:
        """Weighted log densities, ``(..., states, mixtures)``."""
        chosen = self._coefficients[states]
        return (moments @ chosen.flatten(0, 1).mT).unflatten(-1, chosen.shape[:2])

    def pairs(self, moments: Tensor, clips: Tensor, states: Tensor) -> Tensor:
        """The log density of each listed state at its own clip's frame, at a cost that follows their number."""
        groups = zip(clips.split(_PAIRS_AT_ONCE), states.split(_PAIRS_AT_ONCE), strict=True)
        return torch.cat([(self._coefficients[s] * moments[c, None]).sum(-1).logsumexp(-1) for c, s in groups])


class WordHMMs(nn.Module):
    """Each word's path is silence, its own states, silence; either silence may be skipped. State 0 is the silence.

    `transform` is the front-end's `cepstral_transform`, for compensation.
    """

    log_weights: Tensor
    means: Tensor
    variances: Tensor
    stay: Tensor
    paths: Tensor

    def __init__(self, n_features: int, n_words: int, settings: Model, transform: Tensor | None) -> None:
        super().__init__()
        self.beam, self.compensation, self.transform = settings.beam, settings.compensation, transform
        self.live_states = self.decoded_frames = 0
        shape = (1 + n_words * settings.states, settings.mixtures)
        self.register_buffer("log_weights", torch.zeros(shape))
        self.register_buffer("means", torch.zeros(*shape, n_features))
        self.register_buffer("variances", torch.ones(*shape, n_features))
        self.register_buffer("stay", torch.full(shape[:1], 0.8))
        paths = nn.functional.pad(torch.arange(1, shape[0]).view(n_words, -1), (1, 1))
        self.register_buffer("paths", paths, persistent=False)

    def mixtures(self) -> Mixtures:
        return Mixtures(self.log_weights, self.means, self.variances)

    def forward(self, features: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Each word's log probability by its best path, ``(batch, words)``; and the frames, as the network gives."""
        scores = features.new_zeros(len(features), len(self.paths))
        if features.shape[-1] == 0:
            return scores.log_softmax(1), frames
        if self.transform is None:
            return self._scores(self.mixtures(), features, frames), frames
        # Projecting on the features of a flat spectrum gives each frame's mean log energy.
        flat = self.transform.sum(1).to(features)
        levels = (flat @ features / (flat @ flat)).masked_fill(frame_numbers(features) >= frames[:, None], math.inf)
        quiet = levels.argsort(1).argsort(1) < (frames[:, None] * _QUIET_SHARE).ceil()
        steps = (levels.where(quiet, 0).sum(1) / quiet.sum(1).clamp_min(1) / _NOISE_STEP).round()
        for step in steps.unique():
            group = steps == step
            noise = features[group].mT[quiet[group]]
            mixtures = self._compensated(noise, self.transform) if len(noise) else self.mixtures()
            scores[group] = self._scores(mixtures, features[group], frames[group])
        return scores, frames

    def _compensated(self, noise: Tensor, transform: Tensor) -> Mixtures:
        variance, mean = torch.var_mean(noise, 0, correction=0)
        if self.compensation == "wiener":
            # Adding an offset to the observation is taking it from the mean.
            return Mixtures(self.log_weights, self.means - wiener_offsets(self.means, mean, transform), self.variances)
        variance = torch.maximum(variance, self.variances.amin((0, 1)))
        return Mixtures(self.log_weights, *combine_models(self.means, self.variances, mean, variance, transform))

    def _scores(self, mixtures: Mixtures, features: Tensor, frames: Tensor) -> Tensor:
        scores, live_states = self.search(mixtures, features, frames)
        self.live_states += int(live_states.sum())
        self.decoded_frames += int(frames.sum())
        return scores.log_softmax(1)

    def search(self, mixtures: Mixtures, features: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The score of each word's best path, ``(batch, words)``, and each clip's live states summed over its frames.

        With a beam, only the states that a live one leads to are scored.
        """
        live_states = torch.zeros_like(frames)
        stay, leave = self.stay[self.paths].log(), (1 - self.stay[self.paths]).log()
        # Nothing follows the last silence.
        stay[:, -1] = 0
        scores = features.new_full((len(features), *self.paths.shape), -math.inf)
        scores[..., :2] = math.log(0.5)
        for time, moments in enumerate(Mixtures.moments(features.permute(2, 0, 1))):
            running = (time < frames)[:, None, None]
            reached = scores
            if time:
                reached = torch.maximum(scores + stay, nn.functional.pad(scores + leave, (1, -1), value=-math.inf))
            if self.beam is None:
                reached = reached + mixtures.components(moments).logsumexp(-1)[:, self.paths]
            else:
                clips, words, places = live = (reached.isfinite() & running).nonzero(as_tuple=True)
                reached = reached.index_put(
                    live, mixtures.pairs(moments, clips, self.paths[words, places]), accumulate=True
                )
                reached = reached.where(reached >= reached.amax((1, 2), keepdim=True) - self.beam, -math.inf)
            live_states += (reached.isfinite() & running).sum((1, 2))
            scores = reached.where(running, scores)
        ended = scores[..., -2:].amax(-1)
        # Where the beam or a short clip leaves no finished word, the best unfinished one stands.
        return ended.where(ended.isfinite().any(1, keepdim=True), scores.amax(-1)), live_states
