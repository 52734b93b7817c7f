"""Reading and writing the files that users keep.

A file of channels (`channel_file`) or of decisions (`decision_reader`) is read in stages:

1. `containers` gives its named arrays. For a CSV with a row for each draw, `table_layout` finds the header,
   `column_names` reads it, and `wide_csv` makes the arrays. One with a row for each number goes through `long_csv`.
2. The arrays are matched to the links (`link_sources`), or to a decision's fields.
3. `axes` tells which axis is which, and `axis_advice` asks where it cannot. For decisions, `decision_arrays` does.
4. The draws are put in the order of their numbers (`row_numbers`).
5. What is left over is named in a warning, or refused where it could change the numbers (`unread`).
"""
