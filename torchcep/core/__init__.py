"""What all front-ends share: the base class, options, streams, recipes and storage."""
