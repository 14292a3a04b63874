"""Files with which others apply or replay controls without this package: .dss scripts and DER settings."""
