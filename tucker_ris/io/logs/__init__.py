"""The reader of a bench's log.

The rule: every column, row and file is used, or shown to be harmless, or asked about. Each stage
lists the meanings that the file allows, and takes one only if it alone stands. Names count first,
and then the data (``evidence``). If several meanings stand, the stage raises a ``Doubt`` with an
option for each (``doubts``). Whatever is left out goes to the user with its reason.

``reader`` runs the stages in this order:

1. ``table_reader`` makes a ``table`` of the text, through ``text_rows`` or ``named_values``, and
   ``header``. ``cells`` reads its numbers, and ``columns`` knows what its names say.
2. ``pattern_columns`` chooses the patterns' columns, and ``pattern_text`` splits them into
   ``symbols``; ``pattern_arrays`` takes arrays and grids. For ``separate_patterns``, ``pairing``
   gives each row its pattern.
3. ``row_axes`` finds the columns that step through frequencies or receivers.
4. ``readings`` chooses the readings' columns, and ``units`` converts them. ``column_axes`` says
   whether several of them are subcarriers, receivers or repeats.
5. ``leftovers`` shows that each other column is harmless, ``passes`` that patterns which come
   again are repeats, and ``rivals`` that no column is a better reading.
6. ``reader`` puts each reading in its place, by receiver, frequency and block.

``kinds`` tells logs from arrays.
A ``folder`` has a sweep for each pattern, as ``touchstone`` files or as tables. Their names may
spell the patterns, or else ``file_numbers`` orders them. ``pattern_files`` writes patterns, and
``states`` reads an element's responses.
"""
