"""YAML, JSON and XML documents, and checked access to their values."""
