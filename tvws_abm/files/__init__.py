"""From bytes to rows and values: encodings, numerals, tables, YAML and manifests. It knows nothing of markets."""
