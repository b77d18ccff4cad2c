"""The scikit-learn estimators. Pickles name these modules, so they keep their paths."""
