"""Filesets, executors and the store from which an interrupted command resumes."""
