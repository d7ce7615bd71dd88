"""The signal of a `columns` monitor: the table of its columns, and how that changes.

`signal` is the way in. It reads a sketch into a `profile` and a `tie`, which it summarises as a `pool`.
`departure` compares two pools: it lays them over each other in a `pairing`, and takes the `statistics` of
the `fit`. `reroute` and `missing` find what the fit cannot, and `strength` says how far the tie moved.
`diagnosis` and `wording` make the message. `cells`, `agreement`, `marginals`, `bursts` and `column_shape`
give fields of the record. `stored` has a pool's stored form, and `upgrade` converts that of earlier releases.

A monitor with `given` or `unit` has the signal in `adjusted`. For `given`, `strata` says what drives the tie,
and `within_strata` compares two pools.
`blind_spots` warns of what the table cannot show.
"""
