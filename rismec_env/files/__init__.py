"""Reading and writing the files that users keep.

A file of channels (`channel_file`) or of decisions (`decision_file`) is read in these steps:

1. `arrays` lists its members by name. `csv_table` splits a CSV into cells, of which `wide_csv` makes members if there
   is a row for each draw. With a row for each number, `long_csv` gives the columns instead.
2. The members that hold links, or a decision's fields, are loaded (`members`). No other is read.
3. For channels, `axes` tells which axis is which. `channel_flags` parses what the user says of names and axes.
4. The draws are put in the order of their numbers (`draw_numbers`).
5. What is left over is named in a warning, or refused where it could change the numbers.
"""
