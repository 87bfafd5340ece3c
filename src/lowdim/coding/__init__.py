"""Rows as short codes: a random rotation makes rounding their coordinates safe.

`centering` splits each row into a length and a direction from the centre, or from the nearest of
some `cells`. `rotation` turns the direction to principal coordinates and mixes those at random.
`codec` quantises them to the `levels` of a trellis code, and adds a word of `scalars`. `fitting`
trains a codec for a sample and a size.

A `store` holds the codes as kernels read them: as `records`, which start with the coarse code that
`lines` chooses. `special` has the rows that one code does not describe, and `rows.CodedRows` joins
the two, so that later packages see one kind of row.
"""
