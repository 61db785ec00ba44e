"""The ``jaxrel`` command."""
