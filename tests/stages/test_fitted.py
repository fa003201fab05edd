import pytest

import torchcep
from tests.support import babble


def test_stored_statistics_must_be_fitted_first():
    frontend = torchcep.MFCC(lifter="statistical", normalize="stored_mean")
    with pytest.raises(RuntimeError, match=r"Call \.fit"):
        frontend(babble(1000))
    with pytest.raises(TypeError, match="Pass a list"):
        frontend.fit(iter([babble(1000)]))
    with pytest.raises(ValueError, match="no frames"):
        frontend.fit([babble(100)])
