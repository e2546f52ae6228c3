"""Tables, statistics, plots and the gate, made from stored records without torch."""
