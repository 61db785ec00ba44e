"""Families from the literature, typed as plain cdfs, against a dense grid."""
