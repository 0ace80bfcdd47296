"""Selection indices, and the chance that a candidate belongs among the best."""
