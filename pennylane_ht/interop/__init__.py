"""Conversions to and from other tools: fermion operators, input files, HT-Grouper and OpenQASM."""
