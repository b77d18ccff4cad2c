"""The scikit-learn estimators. Pickles of format 1 name some of these modules."""
