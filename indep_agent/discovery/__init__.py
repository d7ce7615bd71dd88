"""Finds the columns that are worth watching together, for `indep-agent discover`.

Read `column_kinds` (samples the rows and says what each column holds), `ranking` (measures pairs and
triples) and `starting_topology` (writes the best of them as a topology).
"""
