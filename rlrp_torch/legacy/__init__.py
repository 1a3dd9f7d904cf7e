"""What exists only so that the files, paths and calls of earlier releases keep their results.

It is frozen: the golden outputs in the tests hold it. The rest of the package reaches it by name.
"""
