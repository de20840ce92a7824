"""The lowest energy that a given time allows, with nothing for the user to choose."""
