"""From components to clusters. A cluster is a group of the components of a mixture."""
