"""The referee's text protocol and game records, read and written."""
