"""Other libraries' models, as keywords for `sample`."""
