"""What can be shown of an answer, whatever the units and whatever a solver said."""
