"""Lists of clips: tables, manifests, parquet files and lhotse's cuts."""
