"""Saving and loading. A reader turns bytes into named variables, from which an object is then built."""
