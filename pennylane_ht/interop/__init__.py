"""Other libraries and other people's files: OpenFermion, device maps, file formats."""
