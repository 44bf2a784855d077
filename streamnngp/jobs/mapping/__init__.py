"""From a store's fit to maps, scores and averages."""
