"""ScienceWorld in process: science experiments in a house described in text."""
