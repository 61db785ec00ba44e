"""Reading files of failure times, repairs and wear."""
