"""Works out what to watch in a file or a topic, for `discover` and `watch`.

Read the modules in the order in which they work. `sources` reads rows, with `messages` for a topic's format
and fields, into a `sample`. `survey` then finds the `event_time` and the `column_kinds`, and `restatements`
the columns that say the same. `ranking` lists the ties. `selection` chooses monitors by running each in a
`trial`, and `starting_topology` writes them down.
"""
