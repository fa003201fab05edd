import numpy as np

import torchcep
from tests.support import babble, close
from torchcep import stages
from torchcep.commands.extraction import extract

AUDIO = babble(3011)


def test_extraction_follows_the_lower_rate_and_the_divisor():
    frontend = torchcep.FrontEnd(
        stages.Log(), stages.Stack(3, 2), normalize=stages.Normalize(correction=1, std_epsilon=0.5)
    )
    close(np.concatenate(list(extract(frontend, np.array_split(AUDIO.numpy(), 5)))).T, frontend(AUDIO))
    assert frontend.output_hop_length == 320
