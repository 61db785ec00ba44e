"""A study's finished work on disk, and how it is known to be that study's."""
