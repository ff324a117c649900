"""Turns a scheme that is written as data into the code that reads and signs its requests."""
