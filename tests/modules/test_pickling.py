import pickle

import pytest

import torchcep


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr("torchcep.modules.pickling.PICKLE_VERSION", 99)
        pickled = pickle.dumps(torchcep.Fbank())
    with pytest.raises(ValueError, match="newer torchcep"):
        pickle.loads(pickled)
