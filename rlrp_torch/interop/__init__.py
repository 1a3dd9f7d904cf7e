"""Adapters for other libraries, one module each, so that each loads only the library it serves."""
