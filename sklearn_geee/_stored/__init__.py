"""The pickle format, and the migrations that open the pickles of earlier releases."""
