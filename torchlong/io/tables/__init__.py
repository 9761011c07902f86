"""Tables: from files to cells, from cells to numbers and dates, and the columns' roles."""
