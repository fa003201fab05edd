"""The neural model's masks: those for padding, and SpecAugment's."""

import pytest
import torch

from tests.support import close
from torchcep.training.config import Augment, Model
from torchcep.training.models.network import Network


@pytest.mark.parametrize("block", ["plain", "gated"])
@pytest.mark.parametrize("ctc", [False, True])
def test_a_clips_scores_do_not_depend_on_its_padding(ctc, block):
    network, features = Network(5, 3, ctc, Model(channels=8, block=block), Augment()), torch.randn(2, 5, 60) + 3
    for _ in range(20):
        # Batch normalisation learns a mean, after which zeros do not stay zeros by themselves.
        network(features, torch.tensor([60, 60]))
    alone, _ = network.eval()(features[1:, :, :25], torch.tensor([25]))
    padded, steps = network(features, torch.tensor([60, 25]))
    assert steps.tolist() == [20, 9]
    close(padded[1:, :9] if ctc else padded[1:], alone, 1e-5)


def test_spec_augment_blanks_frames_and_features_in_training_only():
    augment = Augment(time_masks=1, time_mask_width=10, feature_masks=1, feature_mask_width=5)
    network, seen = Network(20, 3, False, Model(channels=8), augment), []
    network.first.register_forward_pre_hook(lambda layer, inputs: seen.append(inputs[0] == 0))
    for training in (True, False):
        network.train(training)(torch.randn(64, 20, 100), torch.full((64,), 100))
    frames, features = seen[0].all(1).sum(1), seen[0].all(2).sum(1)
    assert 7 < frames.max() <= 10 and 3 < features.max() <= 5 and not seen[1].any()


def test_a_batch_too_short_for_a_frame_adds_no_loss():
    network = Network(5, 3, True, Model(channels=8), Augment())
    assert network.loss(torch.zeros(2, 5, 0), torch.tensor([0, 0]), [[1], [2]]) == 0
