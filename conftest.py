import importlib.util

# hmmlearn has no wheel for the newest Python, and only these need it.
_NEEDING_HMMLEARN = ["torchcep/training/models/hmm_training.py", "tests/training/test_hmm.py"]
collect_ignore = [] if importlib.util.find_spec("hmmlearn") else _NEEDING_HMMLEARN
