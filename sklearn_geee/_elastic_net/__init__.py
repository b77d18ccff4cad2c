"""The lasso and the elastic net, and the search for their penalty."""
