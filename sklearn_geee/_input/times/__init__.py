"""Numbers, dates, periods and ordered labels as times."""
