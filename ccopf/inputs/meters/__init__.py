"""Read meter files, in the forms that people save them, into kW on one clock.

`profile.read_meters` opens a `Sheet` of cells (`sources`), and finds its rows and their times (`table`).
What the user's `layout` leaves open is guessed (`guess`), and the `reader` follows the layout. Once a study
has chosen its meters, their `gaps` are filled or dropped, and load and PV get one clock (`alignment`).
"""
